import static unstale.Tags.row;

import java.sql.Connection;
import java.sql.SQLException;
import java.time.Duration;
import java.util.List;
import unstale.Cache;
import unstale.Codec;

public class FromJava {
    public static void run(Connection db) throws SQLException {
        Cache<String> prices = Cache.builder(Codec.STRING).ttl(Duration.ofMinutes(10)).build();

        prices.getOrLoad("price:7", List.of(row("item", 7)), () -> readCents(db));
        int updated = prices.transaction(db, transaction -> {
            transaction.invalidate(row("item", 7));
            try (var statement = db.createStatement()) {
                return statement.executeUpdate("update item set cents = 2299 where id = 7");
            }
        });

        System.out.println(updated + " row: " + prices.getOrLoad("price:7", () -> readCents(db)));
    }

    private static String readCents(Connection db) throws SQLException {
        try (var statement = db.createStatement(); var rows = statement.executeQuery("select cents from item")) {
            rows.next();
            return rows.getString(1);
        }
    }
}
