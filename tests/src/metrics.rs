//! A scrape of `/metrics`.

use std::collections::BTreeMap;

use crate::Api;

pub struct Metrics {
    pub text: String,
    /// By the name with its labels, as written.
    pub series: BTreeMap<String, f64>,
}

impl Metrics {
    /// The sum of the series whose name and labels start like this.
    #[track_caller]
    pub fn sum(&self, start: &str) -> f64 {
        let matches = self.series.iter().filter(|(name, _)| name.starts_with(start));
        let sum = matches.map(|(_, value)| *value).reduce(|sum, value| sum + value);
        sum.unwrap_or_else(|| panic!("no {start} in\n{}", self.text))
    }
}

impl Api {
    pub async fn metrics(&self) -> Metrics {
        let (text, mut series) = (self.get("/metrics").await.ok().text(), BTreeMap::new());
        for line in text.lines().filter(|line| !line.starts_with('#')) {
            let (name, value) = line.rsplit_once(' ').expect("a name and a value");
            let former = series.insert(name.to_owned(), value.parse().expect("a number"));
            assert_eq!(former, None, "{name} comes twice");
        }
        Metrics { text, series }
    }
}
