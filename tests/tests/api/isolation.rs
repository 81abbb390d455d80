//! Plays the scripts in `tests/isolation/`, which show what each isolation level prevents.
//!
//! A script's variables are spread over a collection, a table and an RDF dataset. It runs three
//! times, so that each variable lives in each model once, and must give the same output each time.

use std::collections::{BTreeMap, HashMap};
use std::error::Error;
use std::path::Path;

use goldenscript::{Argument, Command, Context};
use plait_tests::{Api, on_one_and_three};
use serde_json::json;
use tokio::runtime::Handle;

use crate::slots::{Model, Slots};

const VARIABLES: [&str; 4] = ["x", "y", "z", "w"];

struct Player {
    runtime: Handle,
    api: Api,
    slots: Slots,
    rotation: usize,
    transactions: HashMap<String, Api>,
}

impl goldenscript::Runner for Player {
    type Command = Command;

    fn run(&mut self, command: &Command, context: &Context) -> Result<String, Box<dyn Error>> {
        self.runtime.clone().block_on(self.play(command, context.prefix.as_deref()))
    }
}

impl Player {
    /// `name` is the transaction that the line is prefixed with.
    async fn play(
        &mut self,
        command: &Command,
        name: Option<&str>,
    ) -> Result<String, Box<dyn Error>> {
        let (mut words, mut numbers) = (Vec::new(), BTreeMap::new());
        for argument in &command.args {
            match argument {
                Argument::KeyValue(key, value) => _ = numbers.insert(key.as_str(), value.parse()?),
                word => words.push(word.to_string()),
            }
        }
        let api = name.and_then(|name| self.transactions.get(name)).unwrap_or(&self.api).clone();
        match command.name.as_str() {
            "reset" => {
                self.slots = Slots::new(&self.api);
                self.put(&api, numbers).await;
            }
            "begin" => {
                let transaction = api.begin_with(json!({ "isolation": words[0] })).await;
                self.transactions.insert(name.ok_or("no name")?.into(), transaction);
            }
            "put" => self.put(&api, numbers).await,
            "get" => return Ok(self.get(&api, words).await),
            "scan" => return Ok(self.scan(&api, *numbers.get("at_least").unwrap_or(&0)).await),
            "commit" => {
                let reply = api.commit().await;
                return Ok(if reply.is_ok() { "committed".into() } else { reply.code() });
            }
            "rollback" => _ = api.rollback().await.expect(204),
            other => return Err(format!("unknown command {other}").into()),
        }
        Ok(String::new())
    }

    fn model_of(&self, variable: &str) -> Model {
        let position = VARIABLES.iter().position(|known| *known == variable).expect("a variable");
        Model::ALL[(position + self.rotation) % Model::ALL.len()]
    }

    async fn put(&self, api: &Api, values: BTreeMap<&str, i64>) {
        for (variable, value) in values {
            self.slots.put(api, self.model_of(variable), variable, value).await.ok();
        }
    }

    async fn get(&self, api: &Api, variables: Vec<String>) -> String {
        let mut found = BTreeMap::new();
        for variable in variables {
            let value = self.slots.get(api, self.model_of(&variable), &variable).await;
            found.extend(value.map(|value| (variable, value)));
        }
        show(found)
    }

    async fn scan(&self, api: &Api, at_least: i64) -> String {
        let mut found = BTreeMap::new();
        for model in Model::ALL {
            found.extend(self.slots.scan(api, model, at_least).await);
        }
        show(found)
    }
}

fn show(values: BTreeMap<String, i64>) -> String {
    let pairs: Vec<_> = values.iter().map(|(name, value)| format!("{name}={value}")).collect();
    if pairs.is_empty() { "nothing".into() } else { pairs.join(" ") }
}

async fn play_script(api: Api, name: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("isolation").join(name);
    let script = std::fs::read_to_string(path).unwrap();
    for rotation in 0..Model::ALL.len() {
        let (runtime, slots, transactions) = (Handle::current(), Slots::new(&api), HashMap::new());
        let mut player = Player { runtime, api: api.clone(), slots, rotation, transactions };
        let input = script.clone();
        let play = move || goldenscript::generate(&mut player, &input);
        let output = tokio::task::spawn_blocking(play).await.unwrap().unwrap();
        assert!(output == script, "with x in {:?}, {name} gave:\n{output}", Model::ALL[rotation]);
    }
}

macro_rules! scripts {
    ($($name:ident),*) => {$(
        async fn $name(api: Api) {
            play_script(api, stringify!($name)).await;
        }
        on_one_and_three!($name);
    )*};
}

scripts!(g0, g1a, g1b, g1c, otv, pmp, p4, g_single, g2_item, g2, other_names);
