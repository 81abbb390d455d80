use plait_value::Value;

use super::*;
use crate::examples::{rows, value};

/// `d1.5` is the decimal 1.5.
fn number(text: &str) -> Value {
    match text.strip_prefix('d') {
        Some(digits) => Decimal::parse(digits).unwrap().into(),
        None => value(text),
    }
}

#[test]
fn results_have_the_wider_type() {
    let table = "
        9007199254740992 | + | 1 | 9007199254740993
        9223372036854775807 | + | 1 | 9223372036854775808.0
        1 | - | 0.5 | 0.5
        6 | / | 3 | 2.0
        -7 | % | 2 | -1
        -9223372036854775808 | % | -1 | 0
        d0.10 | + | 1 | d1.10
        d1 | + | 0.1 | d1.100000000000000
        d1.50 | - | d2 | d-0.50
        d1.10 | * | d-3.0 | d-3.300
        d1 | / | 3 | d0.3333333333333333333333333333333333
        d-2 | / | 3 | d-0.6666666666666666666666666666666667
        d10.00 | / | 4 | d2.50
        d1 | / | 8 | d0.125
        d7.5 | % | 2 | d1.5
        d1e34 | + | 5 | d1.000000000000000000000000000000000e34
        d1e34 | + | 15 | d1.000000000000000000000000000000002e34
        d9999999999999999999999999999999999 | + | d0.5 | d1.000000000000000000000000000000000e34
        d1e6000 | - | d1e-6000 | d1.000000000000000000000000000000000e6000
        d0e6000 | + | d1e-6000 | d1e-6000
        d1e6000 | * | d-1e6000 | d-Infinity
        d1e-6000 | * | d1e-6000 | d0e-6176
        dInfinity | - | dInfinity | dNaN
        d1e6000 | - | dInfinity | d-Infinity
    ";
    for [left, operator, right, expected] in rows(table) {
        let (left, right) = (number(left), number(right));
        let result = match operator {
            "+" => add(&left, &right),
            "-" => subtract(&left, &right),
            "*" => multiply(&left, &right),
            "/" => divide(&left, &right).unwrap(),
            _ => remainder(&left, &right).unwrap(),
        };
        assert_eq!(result, number(expected), "{left} {operator} {right}");
    }
    assert_eq!(divide(&number("1"), &number("d0.0")), None);
}

#[test]
fn a_sum_loses_nothing_on_its_way() {
    let table = r#"
        [] | 0 | null
        [9223372036854775807, 2, "x", -3, null] | 9223372036854775806 | 3074457345618258602.0
        [1e100, 1.0, -1e100, 1] | 2.0 | 0.5
        [{"$numberDecimal": "0.10"}, 2] | d2.10 | d1.05
    "#;
    for [terms, total, average] in rows(table) {
        let mut sum = Sum::default();
        value(terms).as_array().unwrap().iter().for_each(|term| sum.add(term));
        assert_eq!((sum.total(), sum.average()), (number(total), number(average)), "{terms}");
    }
}
