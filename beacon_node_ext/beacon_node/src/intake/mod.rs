//! The ways into the pools: from gossip, from the API, and from this node's search for offenders.

mod gossip;
mod lane;
mod offenders;

use std::sync::Arc;

use anyhow::{Context as _, Result};
use api::server::ApiError;
use environment::Pipeline;
pub(crate) use gossip::PoolQueue;
use tokio::sync::{Mutex, Semaphore};
use tokio::task::spawn_blocking;
use types::Preset;

use crate::Node;
use crate::pools::{Context, Message, Outcome, Pools, Refusal, Route, Screened, Shufflings};

/// Messages whose signatures are checked together.
const BATCH: usize = 256;
/// The API's batches that are checked at once. Its callers take turns, a batch each.
const API_BATCHES: usize = 2;
/// After this many invalid messages, the rest of a list from the API is not checked.
const MAX_INVALID: usize = 1024;

pub(crate) struct Intake {
    shufflings: Arc<Shufflings>,
    api_turns: Arc<Semaphore>,
    /// Apart, so that a validator's messages do not wait for a sum of all keys.
    costly_api_turn: Arc<Semaphore>,
    listing_turn: Mutex<()>,
}

impl Default for Intake {
    fn default() -> Self {
        Self {
            shufflings: Arc::default(),
            api_turns: Arc::new(Semaphore::new(API_BATCHES)),
            costly_api_turn: Arc::new(Semaphore::new(1)),
            listing_turn: Mutex::default(),
        }
    }
}

impl<P: Preset> Node<P> {
    async fn admit(
        &self,
        messages: Vec<Message<P>>,
        route: Route,
    ) -> Result<Vec<(Message<P>, Outcome)>> {
        let context = Context {
            view: self.view(),
            now: self
                .clock
                .now_within(self.testnet.config.maximum_gossip_clock_disparity),
        };
        let shufflings = self.intake.shufflings.clone();
        let screened =
            spawn_blocking(move || Screened::new(messages, &shufflings, context)).await?;
        let checked = self.pools.call(move |pools| pools.check(screened)).await?;
        let proved = match checked.claims() {
            0 => checked.prove(),
            _ => spawn_blocking(move || checked.prove()).await?,
        };
        let judged = self
            .pools
            .call(move |pools| pools.take(proved, route))
            .await?;
        if route == Route::Gossip && self.pool_events.receiver_count() > 0 {
            let events = judged
                .iter()
                .filter(|(_, outcome)| outcome.is_ok())
                .filter_map(|(message, _)| message.event());
            events.for_each(|event| _ = self.pool_events.send(event));
        }
        Ok(judged)
    }

    /// Reads the pools for the API. At most one such job is ahead of a block that is being built.
    pub(crate) async fn list_pools<R: Send + 'static>(
        &self,
        job: impl FnOnce(&Pools<P>) -> R + Send + 'static,
    ) -> Result<R> {
        let _turn = self.intake.listing_turn.lock().await;
        self.pools.call(move |pools| job(pools)).await
    }

    /// The turn goes with the work, which runs on even if its caller hangs up.
    async fn admit_in_turn(
        self: &Arc<Self>,
        batch: Vec<Message<P>>,
        route: Route,
    ) -> Result<Vec<(Message<P>, Outcome)>> {
        let is_costly = batch.iter().any(Message::is_costly);
        let turns = if is_costly {
            &self.intake.costly_api_turn
        } else {
            &self.intake.api_turns
        };
        let turn = turns.clone().acquire_owned().await?;
        let node = self.clone();
        tokio::spawn(async move {
            let _turn = turn;
            node.admit(batch, route).await
        })
        .await?
    }

    /// Checks messages from the API and sends them on. Returns the place and the fault of each that is refused.
    pub(crate) async fn submit(
        self: &Arc<Self>,
        messages: Vec<Message<P>>,
    ) -> Result<Vec<(usize, Refusal)>, ApiError> {
        let route = match self.testnet.pipeline(self.clock.now()) {
            Pipeline::Committees => Route::Gossip,
            // One from Fulu's last slots can still go in a block.
            Pipeline::Tree
                if matches!(
                    messages.first(),
                    Some(Message::Attestation(..) | Message::Aggregate(_))
                ) =>
            {
                Route::Gossip
            }
            Pipeline::Tree => Route::Gateway,
        };
        let no_gateway = "after the fork this leaves through a gateway, and the node has no --gateway-token-file";
        let gateway =
            (route == Route::Gateway).then(|| self.gateway.as_ref().context(no_gateway)?.client());
        let gateway = gateway
            .transpose()
            .map_err(|error| ApiError::unavailable(format!("{error:#}")))?;
        let mut refused = Vec::new();
        let mut invalid = 0;
        for (batch, first) in messages.chunks(BATCH).zip((0..).step_by(BATCH)) {
            if invalid >= MAX_INVALID {
                let unread = Refusal::Unwanted(format!(
                    "it was not checked, after {MAX_INVALID} invalid ones"
                ));
                refused.extend((first..messages.len()).map(|place| (place, unread.clone())));
                break;
            }
            for ((message, outcome), place) in self
                .admit_in_turn(batch.into(), route)
                .await?
                .into_iter()
                .zip(first..)
            {
                let topics = outcome.unwrap_or_else(|refusal| {
                    invalid += usize::from(matches!(refusal, Refusal::Invalid(_)));
                    refused.extend(
                        Some((place, refusal)).filter(|(_, refusal)| *refusal != Refusal::Known),
                    );
                    Vec::new()
                });
                for topic in topics {
                    match &gateway {
                        None => self.network.publish(topic, message.encode()),
                        Some(gateway) => {
                            gateway.gossip(&topic.to_string(), message.encode()).await.map_err(|error| {
                                ApiError::unavailable(format!("the gateway did not publish it, though it may go in a block of this node's: {error}"))
                            })?
                        }
                    }
                }
            }
        }
        Ok(refused)
    }
}
