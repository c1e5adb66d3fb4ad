//! Reading Debezium's events, beside Python's `json.loads` of the same bytes.

use std::hint::black_box;
use std::process::Command;
use std::time::Instant;

use unstale_feeds::DebeziumReader;

const ROUNDS: u32 = 15;
const CALLS: u32 = 20_000;

const KEY: &str = r#"{"id":10003}"#;
const POSTGRES: &str = r#"{"before":null,"after":{"id":10003,"name":"Walnut desk lamp","price":4198,"stock":17,"updated_at":"2025-03-04T09:15:27.120458Z"},"source":{"version":"3.7.1.Final","connector":"postgresql","name":"shop","ts_ms":1741079727121,"snapshot":"false","db":"shop","sequence":"[\"26805296\",\"26805352\"]","ts_us":1741079727121377,"ts_ns":1741079727121377000,"schema":"public","table":"item","txId":771,"lsn":26805352,"xmin":null},"transaction":null,"op":"u","ts_ms":1741079727402,"ts_us":1741079727402519,"ts_ns":1741079727402519204}"#;
const MYSQL: &str = r#"{"before":{"id":10003,"name":"Walnut desk lamp","price":2998,"stock":17},"after":{"id":10003,"name":"Walnut desk lamp","price":4198,"stock":17},"source":{"version":"2.7.0.Final","connector":"mysql","name":"shop","ts_ms":1741079727000,"snapshot":"false","db":"shop","sequence":null,"table":"item","server_id":1,"gtid":null,"file":"binlog.000012","pos":48213,"row":0,"thread":31,"query":null},"op":"u","ts_ms":1741079727402,"transaction":null}"#;

const PEER: &str = "
import json, sys, timeit
event, calls = sys.argv[1].encode(), int(sys.argv[2])
print(min(timeit.repeat('loads(event)', number=calls, repeat=2, globals={'loads': json.loads, 'event': event})) / calls * 1e9)";

fn python_ns(event: &str) -> f64 {
    let python = std::env::var("PYTHON").unwrap_or("python3".into());
    let output = Command::new(python).args(["-c", PEER, event, &CALLS.to_string()]).output();
    String::from_utf8(output.unwrap().stdout).unwrap().trim().parse().unwrap()
}

fn unstale_ns(event: &str) -> f64 {
    let (reader, began) = (DebeziumReader::default(), Instant::now());
    for _ in 0..CALLS {
        let (value, key) = black_box((event.as_bytes(), KEY.as_bytes()));
        let outcome = black_box(reader.read(value, key, "shop.public.item"));
        assert!(outcome.problem.is_none() && !outcome.changes.is_empty());
    }
    began.elapsed().as_secs_f64() * 1e9 / f64::from(CALLS)
}

fn main() {
    println!("A bare update and its key, read into tags; best of {ROUNDS} rounds");
    for (name, event) in [("Postgres", POSTGRES), ("MySQL", MYSQL)] {
        let best = |(a, b): (f64, f64), _| (a.min(unstale_ns(event)), b.min(python_ns(event)));
        let (ours, peer) = (0..ROUNDS).fold((f64::MAX, f64::MAX), best);
        let (bytes, ratio) = (event.len(), peer / ours);
        println!(
            "{name:9}{bytes} bytes  {ours:5.0} ns  json.loads {peer:5.0} ns  {ratio:.1}x as fast"
        );
    }
}
