//! Pool admission: drives messages from gossip, the API and the slasher through verification and
//! into the message pools.

use std::sync::Arc;

use anyhow::{Context as _, Result};
use api::server::ApiError;
use tokio::sync::{Mutex, Semaphore};
use tokio::task::spawn_blocking;
use types::{ForkName, Preset, Slot};

use super::{AdmissionResult, MessagePools, PrecheckedBatch, PublishRoute};
use crate::Node;
use crate::gossip_verification::{
    MessageError, PoolMessage, ShufflingCache, VerificationContext, current_slots,
};

/// The most messages whose signatures are verified together.
pub(crate) const BATCH: usize = 256;
/// How many batches from the API are verified at once. Callers queue again for each batch.
const API_BATCHES: usize = 2;
/// After this many invalid messages, the rest of a list from the API is not checked.
const MAX_INVALID: usize = 1024;

/// The cache and the concurrency limits of pool admission.
pub(crate) struct PoolAdmission {
    shufflings: Arc<ShufflingCache>,
    api_permits: Arc<Semaphore>,
    /// For batches with costly slashings, so that a validator's messages do not wait behind them.
    costly_api_permit: Arc<Semaphore>,
    /// Held while the API reads the pools.
    listing_lock: Mutex<()>,
}

impl Default for PoolAdmission {
    fn default() -> Self {
        Self {
            shufflings: Arc::default(),
            api_permits: Arc::new(Semaphore::new(API_BATCHES)),
            costly_api_permit: Arc::new(Semaphore::new(1)),
            listing_lock: Mutex::default(),
        }
    }
}

impl<P: Preset> Node<P> {
    /// Takes a batch through every verification stage, each on its proper thread. Returns each
    /// message with its result, in order.
    pub(crate) async fn admit(
        &self,
        messages: Vec<PoolMessage<P>>,
        route: PublishRoute,
    ) -> Result<Vec<(PoolMessage<P>, AdmissionResult)>> {
        let context = VerificationContext {
            view: self.view(),
            blocks: self.imports.verifier.clone(),
            now: current_slots(&self.testnet.config, self.clock.ms_into(Slot(0))),
        };
        let shufflings = self.admission.shufflings.clone();
        let prechecked =
            spawn_blocking(move || PrecheckedBatch::new(messages, &shufflings, context)).await?;
        let deduplicated = self
            .pools
            .call(move |pools| pools.deduplicate(prechecked))
            .await?;
        let verified = match deduplicated.signature_count() {
            0 => deduplicated.verify_signatures(),
            _ => spawn_blocking(move || deduplicated.verify_signatures()).await?,
        };
        let results = self
            .pools
            .call(move |pools| pools.insert_verified(verified, route))
            .await?;
        if route == PublishRoute::Gossip && self.pool_events.receiver_count() > 0 {
            let events = results
                .iter()
                .filter(|(_, outcome)| outcome.is_ok())
                .filter_map(|(message, _)| message.event());
            for event in events {
                _ = self.pool_events.send(event);
            }
        }
        Ok(results)
    }

    /// Reads the pools for the API. At most one such job is ahead of a block that is being built.
    pub(crate) async fn list_pools<R: Send + 'static>(
        &self,
        job: impl FnOnce(&MessagePools<P>) -> R + Send + 'static,
    ) -> Result<R> {
        let _guard = self.admission.listing_lock.lock().await;
        self.pools.call(move |pools| job(pools)).await
    }

    /// Admits a batch from the API. The task holds the permit, because it keeps running if the
    /// caller disconnects.
    async fn admit_with_permit(
        self: &Arc<Self>,
        batch: Vec<PoolMessage<P>>,
        route: PublishRoute,
    ) -> Result<Vec<(PoolMessage<P>, AdmissionResult)>> {
        let is_costly = batch.iter().any(PoolMessage::is_costly);
        let permits = if is_costly {
            &self.admission.costly_api_permit
        } else {
            &self.admission.api_permits
        };
        let permit = permits.clone().acquire_owned().await?;
        let node = self.clone();
        tokio::spawn(async move {
            let _guard = permit;
            node.admit(batch, route).await
        })
        .await?
    }

    /// Verifies and publishes messages from the API. Returns the index and the error of each that
    /// is refused.
    pub(crate) async fn submit(
        self: &Arc<Self>,
        messages: Vec<PoolMessage<P>>,
    ) -> Result<Vec<(usize, MessageError)>, ApiError> {
        let route = match self.testnet.fork_name_at_slot(self.clock.now()) {
            ForkName::Fulu => PublishRoute::Gossip,
            // An attestation from Fulu's last slots can still go in a block.
            _ if matches!(
                messages.first(),
                Some(PoolMessage::Attestation(..) | PoolMessage::Aggregate(_))
            ) =>
            {
                PublishRoute::Gossip
            }
            _ => PublishRoute::Gateway,
        };
        let no_gateway = "after the fork this leaves through a gateway, \
                          and the node has no --gateway-token-file";
        let gateway = (route == PublishRoute::Gateway)
            .then(|| self.gateway.as_ref().context(no_gateway)?.client());
        let gateway = gateway
            .transpose()
            .map_err(|error| ApiError::unavailable(format!("{error:#}")))?;
        let mut refused = Vec::new();
        let mut invalid = 0;
        for (batch, first) in messages.chunks(BATCH).zip((0..).step_by(BATCH)) {
            if invalid >= MAX_INVALID {
                let unread = MessageError::Ignored(format!(
                    "it was not checked, after {MAX_INVALID} invalid ones"
                ));
                refused.extend((first..messages.len()).map(|index| (index, unread.clone())));
                break;
            }
            for ((message, outcome), index) in self
                .admit_with_permit(batch.into(), route)
                .await?
                .into_iter()
                .zip(first..)
            {
                let topics = match outcome {
                    Ok(topics) => topics,
                    Err(MessageError::AlreadyKnown) => continue,
                    Err(error) => {
                        invalid += usize::from(error.is_offence());
                        refused.push((index, error));
                        continue;
                    }
                };
                for topic in topics {
                    match &gateway {
                        None => self.network.publish(topic, message.encode()),
                        Some(gateway) => gateway
                            .gossip(&topic.to_string(), message.encode())
                            .await
                            .map_err(not_published)?,
                    }
                }
            }
        }
        Ok(refused)
    }
}

fn not_published(error: impl std::fmt::Display) -> ApiError {
    ApiError::unavailable(format!(
        "the gateway did not publish it, though it may go in a block of this node's: {error}"
    ))
}
