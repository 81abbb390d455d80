//! Random documents, writes and queries give the same answers however a collection is laid out.

use fastrand::Rng;
use plait_tests::{Api, on_one_and_three, seed};
use serde_json::{Value, json};

use super::Collection;

const DOCUMENTS: usize = 60;
const ROUNDS: usize = 4;
const QUERIES_PER_ROUND: usize = 20;
/// Only the last three ever meet an array.
const PATHS: [&str; 8] = ["_id", "p", "a", "b", "rare", "tags", "items.x", "items.y"];

fn indexes() -> [Value; 7] {
    [
        json!({"keys": {"a": 1}}),
        json!({"keys": {"b": -1, "a": 1}}),
        json!({"keys": {"p": 1, "b": 1, "_id": -1}, "unique": true}),
        json!({"keys": {"rare": -1}, "sparse": true}),
        json!({"keys": {"tags": 1, "a": -1}}),
        json!({"keys": {"b": 1, "tags": -1}}),
        json!({"keys": {"items.x": 1, "items.y": 1}}),
    ]
}

struct Generator(Rng);

impl Generator {
    fn pick(&mut self, choices: Value) -> Value {
        self.0.choice(choices.as_array().unwrap()).unwrap().clone()
    }

    fn several(&mut self, most: usize, one: fn(&mut Self) -> Value) -> Value {
        (0..self.0.usize(..=most)).map(|_| one(self)).collect()
    }

    fn scalar(&mut self) -> Value {
        match self.0.u8(..10) {
            0..5 => self.pick(json!([-1, 0, 0.0, 1, 2, 2.5, 3, {"$numberDecimal": "2.0"}])),
            5 | 6 => self.pick(json!(["", "a", "ab", "b", "2"])),
            7 => json!("a".repeat(1100) + ["a", "b", "c"][self.0.usize(..3)]),
            _ => self.pick(json!([null, true, {"k": 1}, {"$date": "2020-01-01T00:00:00Z"}, {"$numberDouble": "NaN"}])),
        }
    }

    fn list(&mut self) -> Value {
        if self.0.u8(..4) == 0 { self.scalar() } else { self.several(3, Self::item) }
    }

    fn item(&mut self) -> Value {
        if self.0.u8(..8) == 0 { self.several(2, Self::scalar) } else { self.scalar() }
    }

    fn id(number: usize) -> Value {
        match number % 4 {
            0 => json!(format!("a{number}")),
            1 => json!((100 + number).to_string()),
            2 => json!({"$oid": format!("a{number:023}")}),
            _ => json!(number as i64 / 4 - 4),
        }
    }

    /// Most of these fields.
    fn object(&mut self, fields: Value) -> Value {
        let Value::Object(mut fields) = fields else { unreachable!() };
        fields.retain(|_, _| self.0.u8(..6) > 0);
        fields.into()
    }

    fn fields(&mut self) -> Value {
        let items = self.several(3, |this| {
            let item = json!({"x": this.list(), "y": this.scalar()});
            this.object(item)
        });
        let mut fields = json!({"p": self.scalar(), "a": self.scalar(), "b": self.scalar(), "tags": self.list(), "items": items});
        if self.0.bool() {
            fields["rare"] = self.scalar();
        }
        self.object(fields)
    }

    fn condition(&mut self, path: &str) -> Value {
        let operand: fn(&mut Self) -> Value = match path {
            "_id" if self.0.u8(..4) > 0 => |this| Self::id(this.0.usize(..DOCUMENTS)),
            _ => Self::item,
        };
        let (above, below) = (self.pick(json!(["$gt", "$gte"])), self.pick(json!(["$lt", "$lte"])));
        let (above, below) = (above.as_str().unwrap(), below.as_str().unwrap());
        match self.0.u8(..13) {
            0..3 => operand(self),
            3 | 4 => json!({"$in": self.several(8, operand)}),
            5 | 6 => json!({above: operand(self)}),
            7 => json!({below: operand(self)}),
            8 | 9 => json!({above: operand(self), below: operand(self)}),
            10 => json!({"$elemMatch": {above: self.scalar()}}),
            11 => json!({"$ne": operand(self)}),
            _ => self.pick(
                json!([{"$exists": true}, {"$exists": false}, {"$regex": "^a"}, {"$all": [0, 1]}]),
            ),
        }
    }

    fn conditions(&mut self) -> Value {
        let mut filter = json!({});
        for _ in 0..self.0.usize(1..=2) {
            let path = PATHS[self.0.usize(..PATHS.len())];
            filter[path] = self.condition(path);
        }
        filter
    }

    fn filter(&mut self) -> Value {
        match self.0.u8(..6) {
            0 => json!({}),
            1 => json!({"$or": [self.conditions(), self.conditions()]}),
            _ => self.conditions(),
        }
    }

    fn sort(&mut self) -> Value {
        let mut sort = json!({});
        for _ in 0..self.0.usize(1..=2) {
            let path = self.pick(json!(["_id", "p", "a", "a", "b", "b", "rare", "tags"]));
            sort[path.as_str().unwrap()] = self.pick(json!([1, -1]));
        }
        sort
    }

    fn write(&mut self) -> (&'static str, Value) {
        let filter = self.conditions();
        let update = json!({"$inc": {"writes": 1}, "$set": self.fields()});
        match self.0.u8(..5) {
            0 => {
                ("find-and-modify", json!({"filter": filter, "sort": self.sort(), "remove": true}))
            }
            1 => (
                "find-and-modify",
                json!({"filter": filter, "sort": self.sort(), "update": update}),
            ),
            _ => {
                let (name, value) = match self.0.choice(["p", "a", "b", "tags"]).unwrap() {
                    "tags" => ("tags", self.list()),
                    name => (name, self.scalar()),
                };
                let update = json!({"$inc": {"writes": 1}, "$set": {name: value}});
                ("update", json!({"filter": filter, "update": update, "many": true}))
            }
        }
    }
}

/// Without a sort, the order is the plan's own.
async fn answer(collection: &Collection, query: &Value) -> Value {
    let Value::Array(mut ids) = collection.ids(query.clone()).await else { unreachable!() };
    if query["sort"].is_null() {
        ids.sort_by_key(Value::to_string);
    }
    ids.into()
}

async fn ask_all(collections: &[Collection], route: &str, body: &Value) {
    let expected = collections[0].post(route, body).await.expect(200).json();
    for collection in &collections[1..] {
        assert_eq!(collection.post(route, body).await.json(), expected, "{route} {body}");
    }
}

async fn indexes_and_partition_keys_change_no_answer(api: Api) {
    let mut generator = Generator(Rng::with_seed(seed()));
    let mut documents = Vec::new();
    for number in 0..DOCUMENTS {
        documents.push(generator.fields());
        documents[number]["_id"] = Generator::id(number);
    }
    // The first has nothing. The second is indexed after its inserts, and the third before.
    let collections = [(); 3].map(|()| Collection::new(&api));
    collections[2].declare(json!({"partition_key": "p", "partitions": 4})).await.ok();
    for collection in &collections[..2] {
        collection.post("docs", json!(documents)).await.ok();
    }
    for (number, index) in indexes().iter().enumerate() {
        for collection in &collections[1..] {
            collection.index(&number.to_string(), index).await.ok();
        }
    }
    collections[2].post("docs", json!(documents)).await.ok();

    for round in 0..ROUNDS {
        // Every other round also reads its own writes.
        let inside = if round % 2 == 1 { Some(api.begin().await) } else { None };
        let api = inside.as_ref().unwrap_or(&api);
        let collections = collections.clone().map(|one| Collection { api: api.clone(), ..one });
        for _ in 0..4 {
            let (route, body) = generator.write();
            ask_all(&collections, route, &body).await;
        }
        for _ in 0..QUERIES_PER_ROUND {
            let mut query = json!({"filter": generator.filter()});
            ask_all(&collections, "count", &query).await;
            if generator.0.u8(..4) == 0 {
                ask_all(
                    &collections,
                    "distinct",
                    &json!({"filter": query["filter"], "field": "tags"}),
                )
                .await;
            }
            if generator.0.bool() {
                (query["sort"], query["skip"]) =
                    (generator.sort(), generator.pick(json!([0, 0, 3])));
            }
            let expected = answer(&collections[0], &query).await;
            let matches = expected.as_array().unwrap().len();
            query["limit"] = json!(generator.0.usize(1 + matches / 4..=1 + matches));
            for collection in &collections[1..] {
                assert_eq!(
                    answer(collection, &query).await,
                    expected,
                    "{}: {query}",
                    collection.name
                );
            }
        }
        if let Some(inside) = inside {
            inside.commit().await.ok();
        }
    }
    ask_all(&collections, "find", &json!({"sort": {"_id": 1}})).await;
}

on_one_and_three!(indexes_and_partition_keys_change_no_answer);
