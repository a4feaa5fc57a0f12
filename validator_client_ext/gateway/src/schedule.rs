//! The slot loop, which prepares each slot during the last quarter of the one before.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use anyhow::{Result, anyhow};
use api::TreeCache;
use bls::KeyTable;
use environment::compute;

use slog::warn;
use tree::KeyedTree;
use types::{ForkName, Slot};

use crate::Gateway;
use crate::input_queue::{Input, InputQueue};
use crate::slot;

struct OpenSlot {
    /// It is dropped once the slot's task has ended, or could not start.
    inputs: Weak<InputQueue>,
    tree: Option<Arc<KeyedTree>>,
}

/// The previous, current and next slots.
#[derive(Default)]
pub(crate) struct OpenSlots(Mutex<BTreeMap<Slot, OpenSlot>>);

impl OpenSlots {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<Slot, OpenSlot>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The slot's queue, if the slot is open.
    pub(crate) fn inputs(&self, slot: Slot) -> Option<Arc<InputQueue>> {
        self.lock().get(&slot)?.inputs.upgrade()
    }

    /// Returns false if the slot is not open, or does not take the input.
    pub(crate) fn deliver(&self, slot: Slot, input: Input) -> bool {
        self.inputs(slot).is_some_and(|inputs| inputs.push(input))
    }

    pub(crate) fn tree(&self, slot: Slot) -> Option<Arc<KeyedTree>> {
        self.lock().get(&slot)?.tree.clone()
    }

    /// Opens a slot, so that its messages are queued while its tree is still being computed.
    fn open(&self, slot: Slot, inputs: InputQueue) -> Arc<InputQueue> {
        let inputs = Arc::new(inputs);
        let mut slots = self.lock();
        slots.retain(|old, _| old.saturating_add(2) >= slot);
        slots.insert(
            slot,
            OpenSlot {
                inputs: Arc::downgrade(&inputs),
                tree: None,
            },
        );
        inputs
    }
}

pub(crate) async fn run(gateway: Arc<Gateway>) -> Result<()> {
    gateway
        .node
        .wait_until_up(&gateway.testnet, &gateway.log)
        .await?;
    let mut source = TreeSource {
        trees: TreeCache::new(gateway.node.clone()),
        keys: KeyTable::default(),
    };
    let mut slot = gateway.clock.now();
    source.refresh_keys(&gateway).await;
    loop {
        slot = gateway.clock.next_to_prepare(slot).await;
        if gateway.testnet.fork_name_at_slot(slot) == ForkName::Fulu {
            source.refresh_keys(&gateway).await;
            continue;
        }
        let inputs = InputQueue::new(gateway.network.clone(), gateway.log.clone());
        let inputs = gateway.slots.open(slot, inputs);
        match source.keyed_tree(&gateway, slot).await {
            Ok(tree) => {
                gateway
                    .slots
                    .lock()
                    .entry(slot)
                    .and_modify(|entry| entry.tree = Some(tree.clone()));
                tokio::spawn(slot::run(gateway.clone(), tree, inputs));
            }
            Err(error) => {
                warn!(gateway.log, "No tree for this slot"; "slot" => %slot, "error" => format!("{error:#}"))
            }
        }
    }
}

/// The tree basis and the validators' public keys, as fetched from the beacon node.
struct TreeSource {
    trees: TreeCache,
    keys: KeyTable,
}

impl TreeSource {
    async fn keyed_tree(&mut self, gateway: &Gateway, slot: Slot) -> Result<Arc<KeyedTree>> {
        self.update_keys(gateway).await?;
        let tree = self
            .trees
            .tree(slot, gateway.testnet.epoch_of(slot))
            .await?;
        Ok(Arc::new(KeyedTree::new(
            tree,
            self.keys.clone(),
            |domain_type| gateway.testnet.domain(domain_type, slot),
        )))
    }

    /// Fetches new keys ahead of any tree: gateway records cannot be verified without them, and are
    /// needed well before the first tree.
    async fn refresh_keys(&mut self, gateway: &Gateway) {
        if let Err(error) = self.update_keys(gateway).await {
            warn!(gateway.log, "Could not fetch the validators' keys"; "error" => format!("{error:#}"));
        }
    }

    async fn update_keys(&mut self, gateway: &Gateway) -> Result<()> {
        let new = gateway.node.pubkeys(self.keys.len()).await?;
        let mut keys = self.keys.clone();
        let extended = compute(move || keys.extend(&new).map(|()| keys)).await;
        self.keys = extended.map_err(|(index, error)| {
            anyhow!("the key of validator {index} is invalid: {error}")
        })?;
        gateway.network.set_keys(self.keys.clone());
        Ok(())
    }
}
