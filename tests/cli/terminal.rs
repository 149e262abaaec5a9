//! Input and output on a terminal. script(1) provides the terminal.

use crate::sandbox::Sandbox;

fn on_terminal(sandbox: &Sandbox, command: &str) -> String {
    sandbox.write("command", command);
    sandbox.run("script --quiet --command 'bash command' /dev/null").stdout.replace("\r\n", "\n")
}

#[test]
fn stored_control_characters_are_escaped_on_a_terminal() {
    let sandbox = Sandbox::new();
    sandbox.write("text", "mark\x1b[2J\x07\x7f\u{9b}\u{202e}\r");
    sandbox.ok(r#"t=$(cat text); hashkv put s "$t" "$t"; hashkv put s k v -n "$t""#);
    for command in [
        "keys s",
        "keys s --null",
        "keys s | cat",
        "get s --key-file text",
        "get s --key-file text -n \"$(cat text)\"",
        "stats s",
        "stats s --json",
        "dump s",
        "dump s -f csv",
        "dump s -f tsv --raw",
        "dump s -f mdb",
        "load t text",
    ] {
        let shown = on_terminal(&sandbox, &format!("hashkv {command}"));
        assert!(shown.contains("mark") || shown.contains("6d61726b"), "{command}: {shown:?}");
        assert!(!shown.contains(['\x1b', '\x07', '\x7f', '\u{9b}', '\u{202e}', '\r']), "{command}: {shown:?}");
    }
}

#[test]
fn long_text_is_shown_whole_with_a_line_end() {
    let sandbox = Sandbox::new();
    let text = "€".repeat(50_000);
    sandbox.write("text", &text);
    sandbox.ok("hashkv put s k < text");
    assert!(on_terminal(&sandbox, "hashkv get s k") == text + "\n");
}

#[test]
fn progress_is_drawn_on_a_terminal_only() {
    let sandbox = Sandbox::new();
    // The first part is more than a pipe holds, so the pause starts once the load is under way.
    let slow_load = "(echo key,value; seq -f %.0f,v 30000; sleep 0.4; seq -f %.0f,v 30001 60000) | hashkv load";
    assert!(on_terminal(&sandbox, &format!("{slow_load} s")).contains("reading"));
    let run = sandbox.run(&format!("{slow_load} t"));
    assert_eq!((run.status, run.stderr.as_str()), (0, ""));
}

#[test]
fn one_ctrl_d_ends_a_typed_value() {
    let sandbox = Sandbox::new();
    // The shell keeps the input pipe open. Otherwise, script(1) would send a second Ctrl-D at the end of the input.
    sandbox.ok(r"mkfifo keyboard; exec 3<> keyboard; printf 'hello\n\004' >&3
                 timeout 60 script --quiet --return --command 'hashkv put s k' /dev/null <&3");
    assert_eq!(sandbox.pairs("s"), ["k=hello\n"]);
}
