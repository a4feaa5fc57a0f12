//! The paper's three experiments, and the check on its cost model.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use anyhow::{Context, Result};
use serde_json::json;
use simulator::{Engine, Options, Outcome, Plan, UnitCosts, World};
use tree::{REPRESENTATIVES, Shape};

use super::Args;
use super::figure::{Basis, Figure, Series};
use crate::genesis::default_fanout;

const LATENCY_MS: u64 = 100;
const BUDGET_SECONDS: f64 = 4.0;
const CORES: [usize; 4] = [1, 2, 4, 8];
const ENGINES: [(&str, Engine); 2] = [("tuned", Engine::Tuned), ("paper", Engine::Paper)];
/// As text, and in three-hundredths.
const PARTICIPATIONS: [(&str, u64); 3] = [("2/3", 200), ("90%", 270), ("99%", 297)];
const WORST: u64 = 200;
const SECONDS: &str = "seconds from block to proposer";

/// An engine's name, the validators, the fanout, the participation and the threads.
type Setting = (&'static str, u64, u64, u64, usize);

/// Runs each setting once, however many figures have it.
pub(super) struct Bench<'a> {
    args: &'a Args,
    cores: usize,
    worlds: BTreeMap<u64, World>,
    outcomes: BTreeMap<Setting, Outcome>,
    /// The runs behind the figure that is being made.
    used: Vec<serde_json::Value>,
}

impl<'a> Bench<'a> {
    pub(super) fn new(args: &'a Args) -> Self {
        let cores = rayon::current_num_threads();
        Self {
            args,
            cores,
            worlds: BTreeMap::new(),
            outcomes: BTreeMap::new(),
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

    fn measure(
        &mut self,
        engine: Engine,
        setting @ (name, validators, fanout, participation, threads): Setting,
    ) -> Result<Outcome> {
        let present = (validators * participation / 300) as usize;
        if !self.outcomes.contains_key(&setting) {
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
            let world = match self.worlds.entry(validators) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(place) => place.insert(World::new(validators as usize, seed)?),
            };
            self.outcomes
                .insert(setting, simulator::simulate(world, &options, None, |_| {})?);
        }
        let outcome = self
            .outcomes
            .get(&setting)
            .cloned()
            .context("a run has no outcome")?;
        self.used.push(
            json!({"engine": name, "present": present, "threads": threads, "outcome": outcome}),
        );
        Ok(outcome)
    }

    /// With more cores than this machine has, the computing is divided among them, as in the paper's model.
    fn seconds(
        &mut self,
        (name, engine): (&'static str, Engine),
        validators: u64,
        participation: u64,
        cores: usize,
    ) -> Result<f64> {
        let threads = cores.min(self.cores);
        let outcome = self.measure(
            engine,
            (
                name,
                validators,
                self.fanout(validators),
                participation,
                threads,
            ),
        )?;
        Ok(
            (outcome.total_ms - outcome.compute_ms * (1.0 - threads as f64 / cores as f64))
                / 1000.0,
        )
    }

    /// The measured stretch of a curve over cores, and the modelled one that goes on from it.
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
            Basis::Measured,
            points.iter().copied().take(measured),
        )];
        series.extend((measured < CORES.len()).then(|| {
            Series::new(
                label,
                Basis::Modelled,
                points.into_iter().skip(measured - 1),
            )
        }));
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
            Basis::Given,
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
                    WORST,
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
                    self.seconds(engine, validators, WORST, cores)?,
                ))
            };
            series.push(Series::new(
                engine.0,
                Basis::Measured,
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

    /// Measures the fanouts that `plan` prints, and the model's next best, within a factor of four of its choice.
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
        let mut fanouts: Vec<_> = crate::plan::notable(&plan)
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
            Basis::Modelled,
            modelled,
        )];
        let mut excesses = BTreeMap::new();
        for (name, engine) in ENGINES {
            let point = |fanout: &u64| {
                Ok((
                    *fanout as f64,
                    self.measure(engine, (name, validators, *fanout, WORST, cores))?
                        .total_ms
                        / 1000.0,
                ))
            };
            let points: Vec<_> = fanouts.iter().map(point).collect::<Result<_>>()?;
            let best = points.iter().min_by(|a, b| a.1.total_cmp(&b.1));
            let chosen = points
                .iter()
                .find(|point| point.0 == plan.best.fanout as f64);
            let (best, chosen) = best
                .zip(chosen)
                .context("the model's choice was not measured")?;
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
            series.push(Series::new(name, Basis::Measured, points));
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
