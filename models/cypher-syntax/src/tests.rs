use plait_core::{ErrorKind, Limits};

use crate::ast::{SchemaCommand, Statement, Target};
use crate::{Splitter, parse};

fn tree(text: &str) -> Statement {
    parse(text, &Limits::default()).unwrap_or_else(|error| panic!("{text}: {error}"))
}

#[test]
fn operators_bind_by_precedence() {
    for (bare, bracketed) in [
        ("a OR b XOR c AND NOT d", "a OR (b XOR (c AND (NOT d)))"),
        ("NOT a = b IS NULL", "NOT (a = (b IS NULL))"),
        ("a + b IN c * -d ^ e.f[0]", "(a + b) IN (c * ((-d) ^ ((e.f)[0])))"),
        ("(a)-(b)", "a - b"),
        ("(a)<-1", "a < -1"),
        ("[x IN l, 2]", "[(x IN l), 2]"),
        ("[x IN l WHERE x:A|B | x]", "[x IN l WHERE (x:A|B) | x]"),
    ] {
        let [bare, bracketed] = [bare, bracketed].map(|text| format!("RETURN {text} AS v"));
        assert_eq!(tree(&bare), tree(&bracketed));
    }
}

#[test]
fn an_error_has_a_line_and_a_column() {
    let error = parse("MATCH (é)\n  RETURN 'é' +", &Limits::default()).unwrap_err();
    let expected = "SyntaxError (UnexpectedSyntax): expected an expression, \
                    but found the end of the statement (line 2, column 15)";
    assert_eq!((error.kind, error.detail.as_str()), (ErrorKind::BadRequest, expected));
}

#[test]
fn schema_commands_are_read_in_both_spellings() {
    let (target, properties) = (Target::Nodes("L".into()), vec!["a".to_owned(), "b".to_owned()]);
    let index = SchemaCommand::CreateIndex { name: None, if_not_exists: true, target, properties };
    assert_eq!(
        tree("create index if not exists for (n:L) on (n.a, n.b);"),
        Statement::Schema(index)
    );
    assert_eq!(tree("CREATE INDEX ON :L(a)"), tree("CREATE RANGE INDEX FOR (x:L) ON x.a"));
    assert_eq!(
        tree("CREATE CONSTRAINT c ON (n:L) ASSERT n.a IS UNIQUE"),
        tree("CREATE CONSTRAINT c FOR (n:L) REQUIRE (n.a) IS UNIQUE")
    );
    let error = parse("CREATE CONSTRAINT FOR (n:L) REQUIRE n.a IS NOT NULL", &Limits::default());
    assert_eq!(error.unwrap_err().kind, ErrorKind::Unsupported);
}

#[test]
fn no_text_makes_a_high_tree() {
    let check = || {
        for opening in ["(", "[", "{a:", "-", "NOT ", "f(", "CASE ", "[x IN ", "EXISTS { RETURN "] {
            let error = parse(&format!("RETURN {}", opening.repeat(50_000)), &Limits::default());
            assert!(error.unwrap_err().detail.contains("max_nesting"), "{opening}");
        }
        for suffix in [".a", "[0]", " IS NULL", " IN a", ":A.b"] {
            let error = parse(&format!("RETURN a{}", suffix.repeat(50_000)), &Limits::default());
            assert!(error.unwrap_err().detail.contains("max_nesting"), "{suffix}");
        }
        for term in [" + 1", " AND a", " < 1"] {
            tree(&format!("RETURN 1{}", term.repeat(50_000)));
        }
        tree(&format!("RETURN {}{}", "[".repeat(100), "]".repeat(100)));
    };
    std::thread::Builder::new().stack_size(16 << 20).spawn(check).unwrap().join().unwrap();
}

#[test]
fn no_mixture_of_tokens_panics() {
    let pieces: Vec<&str> =
        "MATCH RETURN CREATE INDEX CALL SET CASE WHEN IN WHERE ( ( ) ) [ ] { } - - > < \
         : | , . .. * = a é 1 1e 0x .5 $ $p ` ' \\ \\u \" /* // ; shortestPath all SHOW"
            .split_whitespace()
            .collect();
    let mut random = fastrand::Rng::with_seed(7420);
    let mut parsed = 0;
    for _ in 0..20_000 {
        let mut text = random.choice(["RETURN ", "MATCH (", "RETURN '", ""]).unwrap().to_owned();
        for _ in 0..random.usize(1..8) {
            text += random.choice(&pieces).unwrap();
            text += random.choice(["", " "]).unwrap();
        }
        parsed += usize::from(parse(&text, &Limits::default()).is_ok());
    }
    assert!(parsed > 100, "only {parsed} statements got as far as the end");
}

#[test]
fn a_script_splits_alike_in_pieces_of_any_size() {
    let script = ":begin\n// one; two\nCREATE (:`a;` {s: 'it\\'s;'});;\n:commit\n/* ; */ RETURN 4 / 2 // ;\n;\nRETURN 1";
    let expected =
        [("CREATE (:`a;` {s: 'it\\'s;'})", 3), ("RETURN 4 / 2 // ;\n", 5), ("RETURN 1", 7)];
    for size in 1..script.len() {
        let mut splitter = Splitter::default();
        let pieces = script.as_bytes().chunks(size).map(|piece| str::from_utf8(piece).unwrap());
        let mut statements: Vec<_> = pieces.flat_map(|piece| splitter.push(piece)).collect();
        statements.extend(splitter.finish());
        let found: Vec<_> = statements.iter().map(|one| (one.text.as_str(), one.line)).collect();
        assert_eq!(found, expected, "in pieces of {size}");
    }
}

#[test]
fn a_quoted_name_reads_back() {
    for name in ["plain", "two words", "1st", "a`b", "`", "x) DETACH DELETE (y"] {
        let command = SchemaCommand::DropIndex { name: name.into(), if_exists: false };
        assert_eq!(
            tree(&format!("DROP INDEX `{}`", name.replace('`', "``"))),
            Statement::Schema(command)
        );
    }
}
