import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.concurrent.Future;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.NewPartitionReassignment;
import org.apache.kafka.clients.admin.NewPartitions;
import org.apache.kafka.clients.admin.NewTopic;
import org.apache.kafka.clients.admin.RecordsToDelete;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.StringSerializer;

/**
 * Kafka's own client, for tests. Takes one command a line, with tabs between the words, and answers
 * "done" to each.
 *
 * <pre>
 * create TOPIC PARTITIONS | grow TOPIC PARTITIONS | delete TOPIC | trim TOPIC | move TOPIC BROKER
 * send TOPIC PARTITION CODEC KEY VALUE [KEY VALUE ...]
 * </pre>
 *
 * Trim and move act on partition 0. An empty key or value is null. The codec "transaction" sends in a transaction, uncompressed.
 */
public class Client {
    public static void main(String[] arguments) throws Exception {
        var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String line; (line = input.readLine()) != null; System.out.println("done")) {
            // A new client each time, since topics and brokers come and go between commands.
            var settings = new HashMap<String, Object>(Map.of("bootstrap.servers", arguments[0]));
            var words = line.split("\t", -1);
            if (words[0].equals("send")) {
                send(settings, words);
            } else {
                administer(settings, words);
            }
        }
    }

    static void administer(Map<String, Object> settings, String[] words) throws Exception {
        var topic = words[1];
        int number = words.length > 2 ? Integer.parseInt(words[2]) : 0;
        try (var admin = Admin.create(settings)) {
            var outcome = switch (words[0]) {
                case "create" -> admin.createTopics(List.of(new NewTopic(topic, number, (short) 1))).all();
                case "grow" -> admin.createPartitions(Map.of(topic, NewPartitions.increaseTo(number))).all();
                case "delete" -> admin.deleteTopics(List.of(topic)).all();
                case "trim" -> admin.deleteRecords(
                        Map.of(new TopicPartition(topic, 0), RecordsToDelete.beforeOffset(-1))).all();
                case "move" -> admin.alterPartitionReassignments(Map.of(
                        new TopicPartition(topic, 0), Optional.of(new NewPartitionReassignment(List.of(number))))).all();
                default -> throw new IllegalArgumentException(words[0]);
            };
            outcome.get();
            while (!admin.listPartitionReassignments().reassignments().get().isEmpty()) {
                Thread.sleep(20);
            }
        }
    }

    static void send(Map<String, Object> settings, String[] words) throws Exception {
        boolean inTransaction = words[3].equals("transaction");
        settings.put(inTransaction ? "transactional.id" : "compression.type", words[3]);
        settings.putAll(Map.of("linger.ms", 1000, "batch.size", 500_000, "metadata.max.age.ms", 500));
        try (var producer = new KafkaProducer<>(settings, new StringSerializer(), new StringSerializer())) {
            if (inTransaction) {
                producer.initTransactions();
                producer.beginTransaction();
            }
            var sent = new ArrayList<Future<?>>();
            for (int at = 4; at < words.length; at += 2) {
                sent.add(producer.send(new ProducerRecord<>(
                        words[1], Integer.valueOf(words[2]), orNull(words[at]), orNull(words[at + 1]))));
            }
            producer.flush();
            for (var each : sent) {
                each.get();
            }
            if (inTransaction) {
                producer.commitTransaction();
            }
        }
    }

    static String orNull(String word) {
        return word.isEmpty() ? null : word;
    }
}
