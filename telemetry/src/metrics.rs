//! A scrape: the meters that run all the time, and whatever is read at that moment.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures::future::BoxFuture;
use plait_cluster::Node;
use plait_core::{Error, Result};
use prometheus_client::collector::Collector;
pub use prometheus_client::encoding::prometheus_text::CONTENT_TYPE as METRICS_MEDIA_TYPE;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::{cluster, limits, log, process, storage, visit};

pub fn scrape(node: Node) -> BoxFuture<'static, Result<String>> {
    Box::pin(async move {
        let leaderless = plait_leaderless::status(&node).await.ok();
        let encoded = tokio::task::spawn_blocking(move || {
            let (readings, mut sheet) = (node.readings(), Sheet::default());
            cluster::describe(&mut sheet, &node, &readings);
            leaderless.inspect(|status| cluster::describe_leaderless(&mut sheet, status));
            storage::describe(&mut sheet, &readings);
            limits::describe(&mut sheet);
            process::describe(&mut sheet);
            let help = "Lines lost because standard error was not read";
            sheet.count("plait_log_lines_dropped", help, &log::DROPPED_LINES);

            let mut registry = Registry::default();
            visit::register(&mut registry);
            let syncs = node.host().disk().log.sync_seconds.clone();
            let help = "Writing and syncing one batch of the commit log";
            registry.register("plait_disk_sync_duration_seconds", help, syncs);
            registry.register_collector(Box::new(sheet));
            let mut text = String::new();
            prometheus_text::encode(&mut text, &registry).map(|()| text)
        });
        let text = encoded.await.ok().and_then(Result::ok);
        text.ok_or_else(|| Error::internal("the metrics could not be encoded"))
    })
}

/// The values of one moment.
#[derive(Debug, Default)]
pub struct Sheet(Vec<Metric>);

#[derive(Debug)]
pub struct Metric {
    name: &'static str,
    help: &'static str,
    kind: MetricType,
    series: Vec<(Vec<(&'static str, String)>, f64)>,
}

impl Sheet {
    pub fn gauge(&mut self, name: &'static str, help: &'static str) -> &mut Metric {
        self.0.push_mut(Metric { name, help, kind: MetricType::Gauge, series: Vec::new() })
    }

    /// The encoder adds `_total` to the name.
    pub fn counter(&mut self, name: &'static str, help: &'static str) -> &mut Metric {
        self.0.push_mut(Metric { name, help, kind: MetricType::Counter, series: Vec::new() })
    }

    pub fn count(&mut self, name: &'static str, help: &'static str, counter: &AtomicU64) {
        self.counter(name, help).set(counter.load(Relaxed) as f64);
    }
}

impl Metric {
    pub fn set(&mut self, value: impl Into<f64>) {
        self.add(&[], value.into());
    }

    pub fn add(&mut self, labels: &[(&'static str, &dyn fmt::Display)], value: f64) {
        let labels = labels.iter().map(|(name, text)| (*name, text.to_string()));
        self.series.push((labels.collect(), value));
    }
}

impl Collector for Sheet {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for Metric { name, help, kind, series } in &self.0 {
            let help = format!("{help}.");
            if let [(labels, value)] = &series[..]
                && labels.is_empty()
            {
                sample(*kind, *value)
                    .encode(encoder.encode_descriptor(name, &help, None, *kind)?)?;
                continue;
            }
            let mut family = encoder.encode_descriptor(name, &help, None, *kind)?;
            for (labels, value) in series {
                sample(*kind, *value).encode(family.encode_family(labels)?)?;
            }
        }
        Ok(())
    }
}

fn sample(kind: MetricType, value: f64) -> Box<dyn EncodeMetric> {
    match kind {
        MetricType::Counter => Box::new(ConstCounter::new(value)),
        _ => Box::new(ConstGauge::new(value)),
    }
}
