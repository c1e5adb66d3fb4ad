//! The parser and the driver refuse what they do not understand.

use unstale_conformance::{Action, KeyPart, Outcome, Step, Surface, Tag, parse, play};

#[test]
fn parse_refuses_unknown_words() {
    for (step, complaint) in [
        ("fetch c price", "unknown verb `fetch`"),
        ("get c price ttl=1", "does not take"),
        ("get c price again", "does not take"),
        ("clear c tag(sale)", "does not take"),
        ("put c price", "an argument is missing"),
        ("put c price 1 column(price)", "unknown tag `column(price)`"),
        ("advance soon", "`soon` is not a u64"),
    ] {
        let error = parse("file", &format!("scenario Bad\n{step}")).unwrap_err();
        assert!(error.starts_with("file:2: ") && error.contains(complaint), "{error}");
    }
}

#[test]
fn parse_expands_braces_and_escapes() {
    let text = "scenario Words\ninvalidate c k{1..2} {2*ab}! row(t,-1,\"a%2cb\",0x0aff,1.5)";
    let scenarios = parse("file", text).unwrap();
    let Action::Invalidate { keys, tags, .. } = &scenarios[0].lines[0].step.action else {
        panic!("{scenarios:?}");
    };
    assert_eq!(keys, &["k1", "k2", "abab!"]);
    let key = vec![
        KeyPart::Integer(-1),
        KeyPart::Text("a,b".into()),
        KeyPart::Bytes(vec![10, 255]),
        KeyPart::Float(1.5),
    ];
    assert_eq!(tags, &[Tag::Row("t".into(), key)]);
}

#[test]
fn play_reports_a_wrong_result() {
    struct Forgetful;
    impl Surface for Forgetful {
        fn run(&mut self, _: &Step) -> Outcome {
            Outcome::Value(None)
        }
    }
    let scenarios = parse("file", "scenario Recall\nget c a -> miss\nget c b -> 1").unwrap();
    let failure = play(&scenarios[0], &mut Forgetful).unwrap_err();
    assert_eq!(failure, "file:3: expected `1`, got `miss`");
}
