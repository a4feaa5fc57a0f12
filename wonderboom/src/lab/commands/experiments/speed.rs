//! The paper's three experiments, and the check on its cost model.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use anyhow::{Context, Result};
use serde_json::json;
use simulator::{Engine, Options, Plan, SlotTimes, UnitCosts, ValidatorSet};
use tree::{REPRESENTATIVES, Shape};

use super::Args;
use super::figure::{Figure, Provenance, Series};
use crate::args::network::default_fanout;

const LATENCY_MS: u64 = 100;
const BUDGET_SECONDS: f64 = 4.0;
const CORES: [usize; 4] = [1, 2, 4, 8];
const ENGINES: [(&str, Engine); 2] = [("tuned", Engine::Tuned), ("paper", Engine::Paper)];
/// Each share as text, and in units of 1/300.
const PARTICIPATIONS: [(&str, u64); 3] = [("2/3", 200), ("90%", 270), ("99%", 297)];
const TWO_THIRDS: u64 = 200;
const SECONDS: &str = "seconds from block to proposer";

/// What makes one run differ from another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Setting {
    engine_name: &'static str,
    validators: u64,
    fanout: u64,
    /// In units of 1/300.
    participation: u64,
    threads: usize,
}

/// Runs each setting once, however many figures have it.
pub(super) struct Bench<'a> {
    args: &'a Args,
    cores: usize,
    validator_sets: BTreeMap<u64, ValidatorSet>,
    results: BTreeMap<Setting, SlotTimes>,
    /// The runs that the figure being made is based on.
    used: Vec<serde_json::Value>,
}

impl<'a> Bench<'a> {
    pub(super) fn new(args: &'a Args) -> Self {
        let cores = rayon::current_num_threads();
        Self {
            args,
            cores,
            validator_sets: BTreeMap::new(),
            results: BTreeMap::new(),
            used: Vec::new(),
        }
    }

    fn sizes(&self) -> [u64; 4] {
        [2, 3, 4, 5].map(|halves| self.args.validators * halves / 2)
    }

    /// As in the paper, a larger network keeps the depth and gets the least fanout that allows it.
    fn fanout(&self, validators: u64) -> u64 {
        let least = default_fanout(self.args.validators);
        let depth = |validators: u64, fanout| {
            Shape::new(validators as u32, fanout).map(|shape| shape.depth())
        };
        let keeps_depth =
            |fanout: &u64| depth(validators, *fanout) <= depth(self.args.validators, least);
        (least..)
            .step_by(REPRESENTATIVES)
            .find(keeps_depth)
            .unwrap_or(least)
    }

    fn measure(&mut self, engine: Engine, setting: Setting) -> Result<SlotTimes> {
        let Setting {
            engine_name: name,
            validators,
            fanout,
            participation,
            threads,
        } = setting;
        let present = (validators * participation / 300) as usize;
        if !self.results.contains_key(&setting) {
            say!(
                "Simulating {name}: {present} of {validators} validators, fanout {fanout}, {threads} threads"
            );
            let seed = self.args.seed;
            let runs = self.args.runs.into();
            let options = Options {
                engine,
                present,
                fanout,
                threads,
                latency_ms: LATENCY_MS,
                seed,
                runs,
            };
            let validator_set = match self.validator_sets.entry(validators) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(place) => place.insert(ValidatorSet::new(validators as usize, seed)?),
            };
            self.results.insert(
                setting,
                simulator::simulate(validator_set, &options, None, |_| {})?,
            );
        }
        let times = self
            .results
            .get(&setting)
            .cloned()
            .context("a run has no outcome")?;
        self.used.push(
            json!({"engine": name, "present": present, "threads": threads, "outcome": times}),
        );
        Ok(times)
    }

    /// The time from block to proposer. For more cores than the host has, the measured computing
    /// time is divided among them, as in the paper's model.
    fn seconds(
        &mut self,
        (name, engine): (&'static str, Engine),
        validators: u64,
        participation: u64,
        cores: usize,
    ) -> Result<f64> {
        let threads = cores.min(self.cores);
        let setting = Setting {
            engine_name: name,
            validators,
            fanout: self.fanout(validators),
            participation,
            threads,
        };
        let times = self.measure(engine, setting)?;
        Ok((times.total_ms - times.compute_ms * (1.0 - threads as f64 / cores as f64)) / 1000.0)
    }

    /// A curve over the number of cores: the measured part, and the modelled one that continues it.
    fn over_cores(
        &mut self,
        label: String,
        engine: (&'static str, Engine),
        validators: u64,
        participation: u64,
    ) -> Result<Vec<Series>> {
        let point = |cores| {
            Ok((
                cores as f64,
                self.seconds(engine, validators, participation, cores)?,
            ))
        };
        let points: Vec<_> = CORES.into_iter().map(point).collect::<Result<_>>()?;
        let measured = CORES.iter().filter(|cores| **cores <= self.cores).count();
        let mut series = vec![Series::new(
            &label,
            Provenance::Measured,
            points.iter().copied().take(measured),
        )];
        if measured < CORES.len() {
            series.push(Series::new(
                label,
                Provenance::Modelled,
                points.into_iter().skip(measured - 1),
            ));
        }
        Ok(series)
    }

    fn figure(
        &mut self,
        name: String,
        title: String,
        x_label: &'static str,
        mut series: Vec<Series>,
    ) -> Figure {
        let xs = || {
            series
                .iter()
                .flat_map(|series| &series.points)
                .map(|point| point.0)
        };
        let ends = [xs().fold(f64::MAX, f64::min), xs().fold(0.0, f64::max)];
        series.push(Series::new(
            "the paper's budget",
            Provenance::Given,
            ends.map(|x| (x, BUDGET_SECONDS)),
        ));
        let method = format!(
            "Computing is measured on up to {} cores, and modelled for more by dividing it. Each hop is modelled as {LATENCY_MS} ms. Runs per point: {}.",
            self.cores, self.args.runs
        );
        let details = json!({"runs": std::mem::take(&mut self.used)});
        Figure {
            name,
            title,
            method,
            x_label,
            y_label: SECONDS,
            series,
            details,
            ..Figure::default()
        }
    }

    pub(super) fn cores(&mut self) -> Result<Vec<Figure>> {
        let figure = |engine @ (name, _)| {
            let mut series = Vec::new();
            for validators in self.sizes() {
                series.extend(self.over_cores(
                    format!("{validators} validators"),
                    engine,
                    validators,
                    TWO_THIRDS,
                )?);
            }
            Ok(self.figure(
                format!("cores-{name}"),
                format!("At 2/3 participation, by validators and cores: {name} engine"),
                "cores",
                series,
            ))
        };
        ENGINES.into_iter().map(figure).collect()
    }

    pub(super) fn participation(&mut self) -> Result<Vec<Figure>> {
        let [smallest, .., largest] = self.sizes();
        let figure = |engine @ (name, _)| {
            let mut series = Vec::new();
            for (validators, (text, participation)) in [smallest, largest]
                .into_iter()
                .flat_map(|size| PARTICIPATIONS.map(|share| (size, share)))
            {
                series.extend(self.over_cores(
                    format!("{text} of {validators}"),
                    engine,
                    validators,
                    participation,
                )?);
            }
            Ok(self.figure(
                format!("participation-{name}"),
                format!("By participation and cores: {name} engine"),
                "cores",
                series,
            ))
        };
        ENGINES.into_iter().map(figure).collect()
    }

    pub(super) fn ethereum(&mut self) -> Result<Vec<Figure>> {
        // The paper has four cores here.
        let cores = self.cores.min(4);
        let mut series = Vec::new();
        for engine in ENGINES.into_iter().chain([("ethereum", Engine::Ethereum)]) {
            let sizes = self.sizes().into_iter();
            let point = |validators| {
                Ok((
                    validators as f64 / 1e6,
                    self.seconds(engine, validators, TWO_THIRDS, cores)?,
                ))
            };
            series.push(Series::new(
                engine.0,
                Provenance::Measured,
                sizes.map(point).collect::<Result<Vec<_>>>()?,
            ));
        }
        let title =
            format!("Against Ethereum's scheme in one slot, at 2/3 participation on {cores} cores");
        Ok(vec![self.figure(
            "ethereum".into(),
            title,
            "millions of validators",
            series,
        )])
    }

    /// Measures the fanouts that `plan` prints and the model's four best, as far as they are within
    /// a factor of four of its choice.
    pub(super) fn fanouts(&mut self) -> Result<Vec<Figure>> {
        let validators = self.args.validators;
        let cores = self.cores;
        let plan = Plan::new(
            validators as u32,
            cores as u64,
            LATENCY_MS,
            UnitCosts::measure()?,
        )?;
        let mut ranked: Vec<_> = plan.fanouts.iter().collect();
        ranked.sort_by(|a, b| a.total_ms.total_cmp(&b.total_ms));
        let mut fanouts: Vec<_> = crate::lab::commands::plan::notable_fanouts(&plan)
            .chain(ranked.into_iter().take(4))
            .map(|it| it.fanout)
            .collect();
        fanouts.retain(|fanout| (plan.best.fanout / 4..=plan.best.fanout * 4).contains(fanout));
        fanouts.sort();
        fanouts.dedup();

        let modelled = plan
            .fanouts
            .iter()
            .filter(|it| fanouts.contains(&it.fanout))
            .map(|it| (it.fanout as f64, it.total_ms / 1000.0));
        let mut series = vec![Series::new(
            "the paper's cost model",
            Provenance::Modelled,
            modelled,
        )];
        let mut excesses = BTreeMap::new();
        for (name, engine) in ENGINES {
            let point = |fanout: &u64| {
                let setting = Setting {
                    engine_name: name,
                    validators,
                    fanout: *fanout,
                    participation: TWO_THIRDS,
                    threads: cores,
                };
                let times = self.measure(engine, setting)?;
                Ok((*fanout as f64, times.total_ms / 1000.0))
            };
            let points: Vec<_> = fanouts.iter().map(point).collect::<Result<_>>()?;
            let best = points.iter().min_by(|a, b| a.1.total_cmp(&b.1));
            let chosen = points
                .iter()
                .find(|point| point.0 == plan.best.fanout as f64);
            let best = best.context("the model's choice was not measured")?;
            let chosen = chosen.context("the model's choice was not measured")?;
            let excess = chosen.1 / best.1 - 1.0;
            say!(
                "The {name} engine is fastest at fanout {}. The model's choice, {}, takes {:.1}% longer.",
                best.0,
                chosen.0,
                excess * 100.0
            );
            excesses.insert(
                name,
                json!({"best_fanout": best.0 as u64, "excess_of_the_choice": excess}),
            );
            series.push(Series::new(name, Provenance::Measured, points));
        }
        let title = format!(
            "By fanout, at {validators} validators on {cores} cores; the model chooses {}",
            plan.best.fanout
        );
        let figure = self.figure("fanouts".into(), title, "fanout", series);
        let details = json!({"choice": plan.best.fanout, "costs": plan.costs, "engines": excesses, "runs": figure.details.get("runs")});
        Ok(vec![Figure {
            details,
            logarithmic: [true, true],
            ..figure
        }])
    }
}
