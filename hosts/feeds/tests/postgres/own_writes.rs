//! Rule 6: a put survives the echo of its own transaction, and nothing else does.

use unstale::{row, table};

use crate::server::{ITEM, Server, value};
use crate::support::{Follower, settings};

/// As `docs/postgres.md` gives it.
const SOURCE_ID: &str = "select concat_ws(':', 'postgres',
    (extract(epoch from pg_postmaster_start_time()) * 1000000)::bigint, oid,
    pg_current_xact_id()::text::numeric % 4294967296)
    from pg_database where datname = current_database()";

fn set_price(server: &Server, follower: &Follower, echo_comes_first: bool) {
    let (mut client, transaction) = (server.client(), follower.cache.begin());
    value(&mut client, "begin; update item set price = 11 where id = 1");
    transaction.put("1", "11".into(), [row("item", 1)]).unwrap();
    transaction.put("all", "61".into(), [table("item")]).unwrap();
    transaction.prepare(Some(&value(&mut client, SOURCE_ID))).unwrap();
    value(&mut client, "commit");
    if echo_comes_first {
        follower.sync();
    }
    transaction.commit().unwrap();
    follower.sync();
}

#[test]
fn put_survives_its_echo_but_not_the_next_writer() {
    let server = Server::start(ITEM);
    for echo_comes_first in [false, true] {
        let follower = Follower::new(&server, &["item"]);
        set_price(&server, &follower, echo_comes_first);
        assert_eq!(follower.cache.get("1").as_deref(), Some("11"));
        assert_eq!(follower.cache.stats().own_skips, 1);
        assert!(!follower.cache.contains("all"));

        server.sql("update item set price = 12 where id = 1");
        follower.sync();
        assert!(!follower.cache.contains("1"));
    }
}

#[test]
fn own_triggers_and_cascades_still_evict() {
    let server = Server::start(&format!(
        "{ITEM} create table line (id int primary key, item int references item on delete cascade);
         insert into line values (7, 2);
         create function tidy() returns trigger language plpgsql
           as 'begin delete from item where id = 2; return null; end';
         create trigger tidy after update on item execute function tidy()"
    ));
    let follower = Follower::new(&server, &["item", "line"]);
    assert_eq!(follower.price(&server, 2), "20");
    follower.cache.put("line", "7".into(), [row("line", 7)]).unwrap();
    set_price(&server, &follower, false);
    assert_eq!(["1", "2", "line"].map(|key| follower.cache.contains(key)), [true, false, false]);
}

#[test]
fn without_skip_own_the_echo_evicts() {
    let server = Server::start(ITEM);
    let follower = Follower::of(&settings(&server.url, &["item"]).skip_own(false));
    follower.sync();
    set_price(&server, &follower, false);
    assert!(!follower.cache.contains("1"));
}
