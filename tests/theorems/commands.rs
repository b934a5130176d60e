//! `lrcfs code` and `lrcfs plan`, as a user runs them.

use std::process::{Command, Output};

use serde_json::{Value, json};

fn command(line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_lrcfs"));
    command.args(line.split(' '));
    command
}

fn stdout(line: &str) -> String {
    let Output { status, stdout, stderr } = command(line).output().unwrap();
    assert!(status.success(), "{}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

#[test]
fn code_says_what_auto_chose_and_what_it_survives() {
    let text = stdout("code");
    assert!(text.starts_with("generalized-pyramid code, -k 6 -r 3 -d 4") && text.contains("180 of 210"), "{text}");
    let text = stdout("code -k 40 -r 10 -d 8");
    assert!(text.starts_with("pyramid code") && text.contains("sampled"), "{text}");
}

#[test]
fn code_gives_the_matrix_and_the_repair_sets_as_json() {
    let code: Value = serde_json::from_str(&stdout("code --code glued --json")).unwrap();
    assert_eq!((&code["name"], &code["n"]), (&json!("glued"), &json!(10)));
    assert_eq!(code["generator"][6], json!([1, 1, 1, 0, 0, 0]));
    assert_eq!(code["repair_sets"][0], json!([1, 2, 6]));
    assert_eq!(code["repair_sets"][9].as_array().unwrap().len(), 5);
}

#[test]
fn plan_ends_with_the_init_line() {
    let line = "lrcfs init pool.toml -k 6 -r 3 -d 4 --code generalized-pyramid /mnt/disk{1..10}";
    assert_eq!(stdout("plan --disks 10").lines().last().unwrap().trim(), line);
    let options = "--failure-rate 0.5% --disk-size 4TB --rebuild-speed 50M/s --json";
    let plan: Value = serde_json::from_str(&stdout(&format!("plan --disks 10 {options}"))).unwrap();
    assert_eq!((&plan["recommended"]["init"], &plan["model"]["failures_per_year"]), (&json!(line), &json!(0.005)));
}

#[test]
fn bad_input_names_the_way_out() {
    let cases = [
        ("code -k 7 --code glued", 1, "-k 6 -r 3 -d 4"),
        ("code --code raid5", 2, "pyramid"),
        ("plan --disks 1", 1, "2 to 128"),
        ("plan --disks 10 --failure-rate 0.02", 2, "0.5%"),
        ("plan --disks 10 --disk-size 12", 2, "12TiB"),
        ("plan --disks 10 --rebuild-speed 100", 2, "100MiB/s"),
    ];
    for (line, status, advice) in cases {
        let output = command(line).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(status) && message.contains(advice), "{line}: {message}");
    }
}

#[test]
fn a_closed_pipe_is_not_a_failure() {
    for line in ["code", "plan --disks 10"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = command(line).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    }
}
