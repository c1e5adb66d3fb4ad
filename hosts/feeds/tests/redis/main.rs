//! The Redis feed from Rust. Its faults are tested across processes, in `tests/redis/`.

mod server;

use server::{LONG, Server};
use unstale::row;

#[test]
fn prepare_returns_once_redis_has_the_fence() {
    let server = Server::start();
    let (writer, peer) = (server.node(), server.node());
    for is_async in [false, true] {
        assert!(peer.fill("k", 1, &peer.ticket(), [row("item", 1)]).unwrap());
        let transaction = writer.begin();
        transaction.invalidate_tags([row("item", 1)]).unwrap();
        match is_async {
            true => pollster::block_on(transaction.prepare_async(None)).unwrap(),
            false => transaction.prepare(None).unwrap(),
        }
        peer.sync(LONG).unwrap();
        assert_eq!(peer.get("k"), None);
        transaction.commit().unwrap();
        writer.sync(LONG).unwrap();
        peer.sync(LONG).unwrap();
        assert_eq!(peer.stats().entries, 0);
    }
}

#[test]
fn prepare_goes_ahead_while_redis_takes_no_writes() {
    let server = Server::start();
    let (writer, peer) = (server.node(), server.node());
    assert!(peer.fill("k", 1, &peer.ticket(), [row("item", 1)]).unwrap());
    server.client().call("CLIENT PAUSE 600000 WRITE");
    let transaction = writer.begin();
    transaction.invalidate("k").unwrap();
    transaction.prepare(None).unwrap();
    transaction.commit().unwrap();
    server.client().call("CLIENT UNPAUSE");
    writer.sync(LONG).unwrap();
    peer.sync(LONG).unwrap();
    assert_eq!(peer.get("k"), None);
}
