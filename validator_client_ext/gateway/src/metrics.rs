//! The gateway's metrics, for each level of the tree.

use std::sync::atomic::AtomicU64;

use environment::metrics::{Counter, Family, Gauge, Histogram, Labels, Registry, gauge};
use tree::Shape;

use crate::Gateway;
use crate::stats::SlotStats;

pub(crate) struct Metrics {
    messages: Family<Labels<2>, Counter>,
    sent: Family<Labels<1>, Histogram, fn() -> Histogram>,
    deadlines: Family<Labels<1>, Gauge<f64, AtomicU64>>,
    committees: Family<Labels<1>, Gauge>,
}

impl Default for Metrics {
    fn default() -> Self {
        let twentieths: fn() -> Histogram =
            || Histogram::new((1..=20).map(|step| f64::from(step) / 20.0));
        Self {
            messages: Family::default(),
            sent: Family::new_with_constructor(twentieths),
            deadlines: Family::default(),
            committees: Family::default(),
        }
    }
}

fn level_label(level: u8) -> (&'static str, String) {
    ("level", level.to_string())
}

impl Metrics {
    pub(crate) fn on_report(&self, level: u8, share_of_slot: f64) {
        self.sent
            .get_or_create(&[level_label(level)])
            .observe(share_of_slot);
    }

    pub(crate) fn on_slot_done(&self, shape: &Shape, slot_ms: u64, stats: &SlotStats) {
        for (level, width) in (0..).zip(shape.widths()) {
            self.deadlines
                .get_or_create(&[level_label(level)])
                .set(shape.compute_deadline_ms(level, slot_ms) as f64 / slot_ms as f64);
            self.committees
                .get_or_create(&[level_label(level)])
                .set((*width).into());
        }
        for (outcome, by_level) in &stats.messages {
            for (level, count) in by_level.range(..=shape.top_level()) {
                self.messages
                    .get_or_create(&[level_label(*level), ("outcome", outcome.label().into())])
                    .inc_by(*count);
            }
        }
    }
}

impl Gateway {
    pub(crate) fn collect_metrics(&self, registry: &mut Registry) {
        let Metrics {
            messages,
            sent,
            deadlines,
            committees,
        } = &self.metrics;
        gauge(
            registry,
            "wonderboom_gateway_records",
            "Gateway records held",
            self.network.directory().gateways().count() as u64,
        );
        registry.register(
            "wonderboom_tree_messages",
            "Bundles and reports that came for a level's seats",
            messages.clone(),
        );
        registry.register(
            "wonderboom_tree_sent_slot_ratio",
            "How far into the slot each report left",
            sent.clone(),
        );
        registry.register(
            "wonderboom_tree_deadline_slot_ratio",
            "How far into the slot a level's deadline is",
            deadlines.clone(),
        );
        registry.register(
            "wonderboom_tree_committees",
            "Committees on a level of the latest tree",
            committees.clone(),
        );
    }
}
