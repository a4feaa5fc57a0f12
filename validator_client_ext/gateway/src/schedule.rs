//! Getting each slot ready during the end of the one before.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use anyhow::{Result, anyhow};
use api::Trees;
use bls::KeyTable;
use environment::{Pipeline, compute};
use network::Network;
use slog::warn;
use tree::KeyedTree;
use types::Slot;

use crate::Gateway;
use crate::inputs::Inputs;
use crate::slot::{self, Input};

struct Entry {
    /// Gone once the slot's seats are done, or could not start.
    inputs: Weak<Inputs>,
    tree: Option<Arc<KeyedTree>>,
}

/// The previous, current and next slots.
#[derive(Default)]
pub(crate) struct Slots(Mutex<BTreeMap<Slot, Entry>>);

impl Slots {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<Slot, Entry>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// False if the slot is not open, or does not take the input.
    pub(crate) fn deliver(&self, slot: Slot, input: Input) -> bool {
        let inputs = self
            .lock()
            .get(&slot)
            .and_then(|entry| entry.inputs.upgrade());
        inputs.is_some_and(|inputs| inputs.push(input))
    }

    pub(crate) fn tree(&self, slot: Slot) -> Option<Arc<KeyedTree>> {
        self.lock().get(&slot)?.tree.clone()
    }

    /// Messages for the slot queue up from now on, while its tree is still being drawn.
    fn open(&self, slot: Slot, network: Network) -> Arc<Inputs> {
        let inputs = Arc::new(Inputs::new(network));
        let mut slots = self.lock();
        slots.retain(|old, _| old.saturating_add(2) >= slot);
        slots.insert(
            slot,
            Entry {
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
    let mut source = Source {
        trees: Trees::new(gateway.node.clone()),
        keys: KeyTable::default(),
    };
    let mut slot = gateway.clock.now();
    source.refresh_keys(&gateway).await;
    loop {
        slot = gateway.clock.next_to_prepare(slot).await;
        if gateway.testnet.pipeline(slot) == Pipeline::Committees {
            source.refresh_keys(&gateway).await;
            continue;
        }
        let inputs = gateway.slots.open(slot, gateway.network.clone());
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

struct Source {
    trees: Trees,
    keys: KeyTable,
}

impl Source {
    async fn keyed_tree(&mut self, gateway: &Gateway, slot: Slot) -> Result<Arc<KeyedTree>> {
        self.update_keys(gateway).await?;
        let tree = self
            .trees
            .draw(slot, gateway.testnet.epoch_of(slot))
            .await?;
        Ok(Arc::new(KeyedTree::new(
            tree,
            self.keys.clone(),
            |domain_type| gateway.testnet.domain(domain_type, slot),
        )))
    }

    /// Records cannot be checked without the keys, and they are wanted well before the first tree.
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
