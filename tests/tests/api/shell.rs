//! `plait shell`, through a pipe and at a terminal, and `plait completions`.

use std::fs::{self, File};
use std::io::Write;
use std::process::{Command, Stdio};

use plait_tests::{
    Api, Output, eventually, on_one_and_three, plait_binary, plait_command, run, run_plait,
    scratch_folder, shared, spawn,
};
use serde_json::{Value, json};

on_one_and_three!(every_model_answers_in_tables, a_script_commits_whole_or_says_that_it_did_not);

async fn piped(api: &Api, arguments: &[&str], input: &str) -> Output {
    let folder = scratch_folder();
    let script = folder.path().join("script");
    fs::write(&script, input).unwrap();
    let mut command = plait_command();
    command.args(["shell", "--url", &api.url()]).args(arguments).stdin(File::open(script).unwrap());
    run(command).await
}

async fn every_model_answers_in_tables(api: Api) {
    let script = r#"
        use collection NAME
        insert [{"_id": "ada", "n": 9007199254740993},
                {"_id": "a b", "n": 1.0, "note": "\u001b[2J\u009b;"}]
        update {"_id": "ada"} {"$inc": {"n": 2}}
        find {} {"sort": {"n": -1}}
        aggregate [{"$count": "all"}]; delete {"_id": "ada"}
        use table NAME
        put "a/b" {"info": {"born": 1815}}
        scan {"prefix": "a"}
        use graph NAME
        CREATE INDEX FOR (p:Person) ON (p.name);
        CREATE p = (:Person {name: 'A;da'})-[:KNOWS]->() // it's
        RETURN p;
        use rdf NAME
        PREFIX x: <urn:x#>;
        INSERT DATA { x:a x:p 1; x:q "\u001B"@en };
        CONSTRUCT WHERE { ?s x:p ?o };
        SELECT ?o { x:a ?p ?o } ORDER BY ?p"#;
    let expected = r#"ids
-------------
["ada","a b"]
matched | modified
--------+---------
      1 |        1
_id | n                | note
----+------------------+-------------------
ada | 9007199254740995 |
a b |              1.0 | "\u001b[2J\u009b;"
2 rows
all
---
  2
1 row
deleted
-------
      1
written
key | info:born
----+----------
a/b |      1815
1 row
indexes added: 1
p
-----------------------------------------
[(:Person {"name":"A;da"}), [:KNOWS], ()]
1 row
nodes created: 2, properties set: 1, relationships created: 1, labels added: 1
updated
<urn:x#a> <urn:x#p> "1"^^<http://www.w3.org/2001/XMLSchema#integer> .
o
-----------
1
"\u001b"@en
2 rows
"#;
    let output = piped(&api, &[], &script.replace("NAME", &api.name("shell"))).await.ok();
    assert_eq!(output.stdout, expected);
}

async fn a_script_commits_whole_or_says_that_it_did_not(api: Api) {
    let name = api.name("scripted");
    let writes = format!("begin snapshot pessimistic\nput a {{}}\nuse graph {name}\nCREATE ();\n");
    let script = async |end| piped(&api, &["collection", &name], &format!("{writes}{end}")).await;
    script("").await.fails_with("without a commit");
    script("RETURN \u{1b};\ncommit").await.fails_with("the statement on line 5: bad_request");
    script("commit now").await.fails_with("now is more than the command takes");
    script("rollback").await.ok();
    api.get(&format!("/v1/collections/{name}/docs/a")).await.expect(404);

    assert!(script("commit").await.ok().stdout.contains("committed at "));
    let count = format!("count; use graph {name}; MATCH (n) RETURN count(n) AS nodes");
    let counted = api.cli(&["shell", "collection", &name, "--json", "-c", &count]).await.ok();
    assert_eq!(counted.stdout, "{\"count\":1}\n{\"nodes\":1}\n");
}

#[tokio::test]
async fn a_pipe_gets_every_page_and_a_terminal_one_at_a_time_with_history() {
    let api = shared::one_node().await;
    let name = api.name("paged");
    let documents: Value = (0..1100).map(|id| json!({ "_id": id })).collect();
    api.post(&format!("/v1/collections/{name}/docs"), documents).await.ok();
    for (statement, lines) in [("find", 1100), (r#"find {} {"limit": 1001}"#, 1001)] {
        let output = piped(&api, &["collection", &name, "--json"], statement).await.ok();
        assert_eq!(output.stdout.lines().count(), lines);
    }

    let folder = scratch_folder();
    let screen = folder.path().join("screen");
    // `script` gives the shell a terminal. Each key is sent once the screen shows what it follows.
    let session = async |steps: &[(&str, &str)]| {
        let mut command = Command::new("script");
        let shell =
            r#"exec "$BINARY" shell collection "$NAME" --url "$URL" --history state/history"#;
        command.args(["-qec", shell, "/dev/null"]).current_dir(folder.path()).env("TERM", "xterm");
        command.env("BINARY", plait_binary()).env("NAME", &name).env("URL", api.url());
        command.stdin(Stdio::piped()).stdout(File::create(&screen).unwrap());
        let (mut child, mut seen) = (spawn(command), 0);
        for (answer, keys) in steps {
            let shown = || {
                let text = fs::read_to_string(&screen).ok()?;
                let answered = seen + text[seen..].find(answer)? + answer.len();
                Some(answered + text[answered..].find("> ")?)
            };
            seen = eventually(answer, || std::future::ready(shown())).await;
            child.stdin.as_ref().unwrap().write_all(keys.as_bytes()).unwrap();
        }
        let ended = eventually("the shell ends", || std::future::ready(child.try_wait().unwrap()));
        assert!(ended.await.success());
    };
    session(&[
        ("Type help", "nonsense\r"),
        ("error: nonsense is not a command", "fin\t{}\r"),
        ("50 rows; type more", "more\r"),
        (" 99\r\n50 rows", "count\r"),
        ("1100", "\x04"),
    ])
    .await;
    session(&[("Type help", "\x1b[A\r"), ("1100", "exit\r")]).await;
}

#[tokio::test]
async fn completions_know_the_commands_and_flags() {
    let script = run_plait(&["completions", "bash"]).await.ok().stdout;
    let ask = r#"eval "$0"; COMP_WORDS=(plait serve --slow); COMP_CWORD=2
                 _plait plait --slow serve; echo "${COMPREPLY[@]}""#;
    let folder = scratch_folder();
    fs::write(folder.path().join("plait.bash"), script).unwrap();
    let mut bash = Command::new("bash");
    bash.args(["-c", ask, "source plait.bash"]).current_dir(folder.path());
    assert_eq!(run(bash).await.ok().stdout, "--slow-query-ms\n");
    for shell in ["zsh", "fish"] {
        assert!(run_plait(&["completions", shell]).await.ok().stdout.contains("slow-query-ms"));
    }
    run_plait(&["completions", "dos"]).await.fails_with("possible values");
}
