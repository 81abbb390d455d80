use proptest::prelude::*;

use super::*;
use crate::examples::{context, object, scratch, values};

const EVERY_ACCUMULATOR: &str = r#"{"_id": "$k",
    "count": {"$count": {}}, "sum": {"$sum": "$v"}, "avg": {"$avg": "$v"},
    "pop": {"$stdDevPop": "$v"}, "samp": {"$stdDevSamp": "$v"},
    "min": {"$min": "$v"}, "max": {"$max": "$v"}, "first": {"$first": "$v"}, "last": {"$last": "$v"},
    "push": {"$push": "$v"}, "set": {"$addToSet": "$v"}, "merged": {"$mergeObjects": "$o"},
    "firstN": {"$firstN": {"input": "$v", "n": 2}}, "lastN": {"$lastN": {"input": "$v", "n": 2}},
    "minN": {"$minN": {"input": "$v", "n": 3}}, "maxN": {"$maxN": {"input": "$v", "n": 3}},
    "top": {"$top": {"sortBy": {"v": 1}, "output": "$o"}},
    "bottomN": {"$bottomN": {"sortBy": {"v": -1}, "output": "$o", "n": 2}}}"#;

/// Each with the shard that it lies on.
fn rows() -> impl Strategy<Value = Vec<(usize, Row)>> {
    let row = (0..3usize, 0..3i64, any::<bool>(), values(), "[abc]");
    prop::collection::vec(row, 0..40).prop_map(|rows| {
        let rows = (0u8..).zip(rows).map(|(place, (shard, key, is_double, value, name))| {
            let key = if is_double { Value::Double(key as f64) } else { Value::Integer(key) };
            let nested = crate::operand::field(&name, Value::Integer(place.into()));
            let fields = ["k", "v", "o"].map(String::from).into_iter().zip([key, value, nested]);
            (shard, Row { place: vec![place], fields: fields.collect() })
        });
        rows.collect()
    })
}

proptest! {
    #[test]
    fn neither_shards_nor_spilling_change_a_result(rows in rows(), memory_bytes in 0..30_000usize) {
        let context = context();
        let group = Group::parse(object(EVERY_ACCUMULATOR), &context).unwrap();
        let results = |grouping: Grouping| grouping.finish().unwrap().collect::<Result<Vec<_>>>();

        let mut whole = Grouping::new(&group, &context, scratch(), usize::MAX);
        rows.iter().for_each(|(_, row)| whole.add(row).unwrap());

        let mut tables = [(); 3].map(|()| Table::default());
        rows.iter().rev().for_each(|(shard, row)| tables[*shard].add(&group, row, &context).unwrap());
        let mut merged = Grouping::new(&group, &context, scratch(), memory_bytes);
        tables.into_iter().for_each(|table| merged.merge(&table.encode(&group)).unwrap());

        prop_assert_eq!(results(merged).unwrap(), results(whole).unwrap());
    }
}
