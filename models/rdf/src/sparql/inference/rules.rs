//! The rules of RDFS and OWL that Plait applies, as Datalog.
//!
//! They entail what the rules of OWL 2 RL named beside them do. But those take cubic time on a
//! chain or a clique, so the statements are split into relations in which each closure grows by
//! one edge at a time:
//!
//! | Relation | Holds |
//! |---|---|
//! | `own s p o` | what is stored, and what follows from one statement and the schema |
//! | `step s p o` | that, for every superclass and for everything that is the same |
//! | `full s p o` | that, closed for transitive properties: the answer |
//! | `link x y`, `same x y` | `owl:sameAs` in both directions, and its closure |
//! | `transitive p` | the properties to close |
//! | `stated p`, `uses p` | the property is in a stored statement; or may be in an entailed one |
//!
//! `uses` only spares reads: without a domain in the schema, nobody looks for a node's statements.
//!
//! A body is solved from its first atom that has a known subject or object, and so on. A rule that
//! starts with `>` serves goals that know their subject or nothing, and one with `<` the others.

use std::sync::LazyLock;

use crate::sparql::Inference;

const RDFS: &str = "
    full s p o: step s p o
    step s p o: own s p o
    > full s p o: transitive p, full s p m, step m p o                    # prp-trp
    < full s p o: transitive p, full m p o, step s p m
    transitive subClassOf:                                                # scm-sco
    transitive subPropertyOf:                                             # scm-spo
    step s type c: full d subClassOf c, own s type d                      # cax-sco
    own s p o: full q subPropertyOf p, full s q o                         # prp-spo1
    own s type c: uses domain, full p domain c, step s p o                # prp-dom
    own o type c: uses range, full p range c, step s p o                  # prp-rng
    uses p: stated p
    uses p: full q subPropertyOf p
";

const OWL: &str = "
    transitive p: full p type TransitiveProperty                          # prp-trp
    own s p o: full p type SymmetricProperty, step o p s                  # prp-symp
    own s p o: uses inverseOf, full q inverseOf p, step o q s             # prp-inv1
    own s p o: uses inverseOf, full p inverseOf q, step o q s             # prp-inv2
    transitive p: full q inverseOf p, transitive q
    transitive p: full p inverseOf q, transitive q
    uses p: full q inverseOf p
    uses p: full p inverseOf q

    own c subClassOf d: own c equivalentClass d                           # scm-eqc1
    own c subClassOf d: own d equivalentClass c
    step c equivalentClass d: full c subClassOf d, full d subClassOf c    # scm-eqc2
    own p subPropertyOf q: own p equivalentProperty q                     # scm-eqp1
    own p subPropertyOf q: own q equivalentProperty p
    step p equivalentProperty q: full p subPropertyOf q, full q subPropertyOf p   # scm-eqp2

    own x sameAs y: full p type FunctionalProperty, full s p x, full s p y          # prp-fp
    own x sameAs y: full p type InverseFunctionalProperty, full x p o, full y p o   # prp-ifp
    uses sameAs: full p type FunctionalProperty
    uses sameAs: full p type InverseFunctionalProperty
    link x y: own x sameAs y                                              # eq-sym
    link x y: own y sameAs x
    same x y: link x y                                                    # eq-trans
    > same x y: same x m, link m y
    < same x y: same m y, link x m
    step s p o: uses sameAs, same s t, own t p o                          # eq-rep-s
    step s type c: uses sameAs, same s t, full d subClassOf c, own t type d
    step s p o: uses sameAs, same u o, own s p u                          # eq-rep-o
    step s p o: uses sameAs, same s t, same u o, own t p u
    own s p o: uses sameAs, same p q, full s q o                          # eq-rep-p
    uses p: uses sameAs, same p q
";

/// The terms that rules name. Each has its place here as its id, counting from 1.
pub(super) const VOCABULARY: [&str; 13] = [
    "http://www.w3.org/2002/07/owl#sameAs",
    "http://www.w3.org/1999/02/22-rdf-syntax-ns#type",
    "http://www.w3.org/2000/01/rdf-schema#subClassOf",
    "http://www.w3.org/2000/01/rdf-schema#subPropertyOf",
    "http://www.w3.org/2000/01/rdf-schema#domain",
    "http://www.w3.org/2000/01/rdf-schema#range",
    "http://www.w3.org/2002/07/owl#inverseOf",
    "http://www.w3.org/2002/07/owl#equivalentClass",
    "http://www.w3.org/2002/07/owl#equivalentProperty",
    "http://www.w3.org/2002/07/owl#SymmetricProperty",
    "http://www.w3.org/2002/07/owl#TransitiveProperty",
    "http://www.w3.org/2002/07/owl#FunctionalProperty",
    "http://www.w3.org/2002/07/owl#InverseFunctionalProperty",
];

/// Stands for a term.
pub(super) type Id = u32;
/// No term: an unbound variable, or a position that a relation does not use.
pub(super) const FREE: Id = 0;
const SAME_AS: Id = 1;
pub(super) const MAX_VARIABLES: usize = 5;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Relation {
    Own,
    Step,
    Full,
    Link,
    Same,
    Transitive,
    Stated,
    Uses,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Argument {
    Constant(Id),
    Variable(usize),
}

#[derive(Clone, Copy)]
pub(super) struct Atom {
    pub relation: Relation,
    /// In the places of a subject, a predicate and an object.
    pub arguments: [Argument; 3],
}

pub(super) struct Rule {
    pub head: Atom,
    pub body: Vec<Atom>,
    /// If it serves only goals that know just their object, or only the others.
    pub is_backward: Option<bool>,
    /// It equates its subject and object, which must therefore differ and not be literals.
    pub equates: bool,
}

pub(super) fn rules(inference: Inference) -> &'static [Rule] {
    static RULES: LazyLock<[Vec<Rule>; 2]> =
        LazyLock::new(|| [parse(RDFS), parse(&[RDFS, OWL].concat())]);
    &RULES[usize::from(inference == Inference::Owl)]
}

fn parse(text: &str) -> Vec<Rule> {
    let lines = text.lines().filter_map(|line| line.split('#').next()?.trim().split_once(':'));
    let rule = |(head, body): (&str, &str)| {
        let is_backward = head.starts_with(['<', '>']).then(|| head.starts_with('<'));
        let mut variables = String::new();
        let head = atom(head.trim_start_matches(['<', '>']), &mut variables);
        let body = body.split_terminator(',').map(|text| atom(text, &mut variables)).collect();
        assert!(variables.len() <= MAX_VARIABLES, "a rule has too many variables");
        let equates =
            head.relation == Relation::Link || head.arguments[1] == Argument::Constant(SAME_AS);
        Rule { head, body, is_backward, equates }
    };
    lines.map(rule).collect()
}

/// A variable is one letter, and `variables` has those of the rule so far.
fn atom(text: &str, variables: &mut String) -> Atom {
    let mut words = text.split_whitespace();
    let relation = match words.next() {
        Some("own") => Relation::Own,
        Some("step") => Relation::Step,
        Some("full") => Relation::Full,
        Some("link") => Relation::Link,
        Some("same") => Relation::Same,
        Some("transitive") => Relation::Transitive,
        Some("stated") => Relation::Stated,
        Some("uses") => Relation::Uses,
        _ => panic!("a rule has the unknown relation {text:?}"),
    };
    let argument = |word: &str| {
        if word.len() > 1 {
            let place = VOCABULARY.iter().position(|iri| iri.ends_with(&format!("#{word}")));
            return Argument::Constant(place.expect("a rule keeps to the vocabulary") as Id + 1);
        }
        Argument::Variable(variables.find(word).unwrap_or_else(|| {
            variables.push_str(word);
            variables.len() - 1
        }))
    };
    let unused = Argument::Constant(FREE);
    let arguments = match words.map(argument).collect::<Vec<_>>()[..] {
        [only] => [only, unused, unused],
        [subject, object] => [subject, unused, object],
        [subject, predicate, object] => [subject, predicate, object],
        _ => panic!("the atom {text:?} has too many arguments"),
    };
    Atom { relation, arguments }
}
