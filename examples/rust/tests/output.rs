//! Runs the example.

use std::process::Command;

#[test]
fn example_follows_commit_and_rollback() {
    let output = Command::new(env!("CARGO_BIN_EXE_unstale-example")).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(
        String::from_utf8(output.stdout).unwrap(),
        "at first: 1499\n\
         after a commit: 2099\n\
         rolled back: there is no item 404\n\
         after the rollback: 2099\n\
         loads: 1, hits: 2\n"
    );
}
