//! A fast stand-in for BLS, for measurements only.
//!
//! A validator's signature on some data is a secret random number, and an aggregate is their sum.
//! The adversary's pen gives only the faulty validators' numbers. So, as with BLS, it can name an
//! honest validator only by adding in a signature that it has seen, or by a 64-bit guess.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tree::{CommitteeId, Positions, SignatureScheme, Tree};
use types::{BitSet, Root, SignatureBytes, VoteData, compute_signing_root};

use crate::Pen;

pub(crate) struct StandIn {
    tree: Arc<Tree>,
    secret: Root,
    /// For each data, the signature of the validator at each place in the row.
    signatures: Mutex<Vec<(VoteData, Arc<Vec<u64>>)>>,
}

impl StandIn {
    pub(crate) fn new(tree: Arc<Tree>, secret: Root) -> Self {
        Self {
            tree,
            secret,
            signatures: Mutex::default(),
        }
    }

    /// A pen that signs for these validators alone.
    pub(crate) fn only_for(self: &Arc<Self>, validators: &BitSet) -> impl Pen + use<> {
        let shape = self.tree.shape();
        let own = |committee| {
            self.tree
                .positions_where(committee, |validator| {
                    validators.contains(validator.as_usize())
                })
                .into()
        };
        OwnKeys {
            scheme: self.clone(),
            own: shape
                .committees()
                .map(|committee| (committee, own(committee)))
                .collect(),
        }
    }

    fn has_signed(&self, data: &VoteData) -> bool {
        self.signatures
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .iter()
            .any(|(signed, _)| signed == data)
    }

    fn signatures_on(&self, data: &VoteData) -> Arc<Vec<u64>> {
        let mut known = self
            .signatures
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if let Some((_, numbers)) = known.iter().find(|(signed, _)| signed == data) {
            return numbers.clone();
        }
        let mut numbers = vec![0; self.tree.shape().validators() as usize];
        StdRng::from_seed(compute_signing_root(data, self.secret).0).fill(numbers.as_mut_slice());
        let numbers = Arc::new(numbers);
        known.push((*data, numbers.clone()));
        numbers
    }
}

struct OwnKeys {
    scheme: Arc<StandIn>,
    own: BTreeMap<CommitteeId, BitSet>,
}

impl Pen for OwnKeys {
    fn sign(
        &self,
        committee: CommitteeId,
        positions: &Positions,
        data: &VoteData,
    ) -> SignatureBytes {
        let own = self
            .own
            .get(&committee)
            .map(|own| own.intersection(positions.as_set()))
            .unwrap_or_default();
        self.scheme.sign(committee, &own.into(), data)
    }

    fn aggregate(&self, parts: &mut dyn Iterator<Item = &SignatureBytes>) -> SignatureBytes {
        Pen::aggregate(&*self.scheme, parts)
    }
}

fn sum(numbers: impl Iterator<Item = u64>) -> SignatureBytes {
    SignatureBytes::left_padding_from(&numbers.fold(0, u64::wrapping_add).to_be_bytes())
}

impl Pen for StandIn {
    fn sign(
        &self,
        committee: CommitteeId,
        positions: &Positions,
        data: &VoteData,
    ) -> SignatureBytes {
        let signatures = self.signatures_on(data);
        let beneath = signatures
            .get(self.tree.shape().span(committee))
            .unwrap_or_default();
        sum(positions
            .as_set()
            .iter()
            .map(|position| beneath.get(position).copied().unwrap_or(0)))
    }

    fn aggregate(&self, parts: &mut dyn Iterator<Item = &SignatureBytes>) -> SignatureBytes {
        sum(parts
            .filter_map(|part| part.last_chunk().copied())
            .map(u64::from_be_bytes))
    }
}

impl SignatureScheme for StandIn {
    fn verify(
        &self,
        committee: CommitteeId,
        positions: &Positions,
        data: &VoteData,
        signature: &SignatureBytes,
    ) -> bool {
        // A forger makes up thousands of votes, whose numbers need not be drawn.
        self.has_signed(data) && self.sign(committee, positions, data) == *signature
    }

    fn aggregate(&self, parts: &mut dyn Iterator<Item = &SignatureBytes>) -> SignatureBytes {
        Pen::aggregate(self, parts)
    }
}

#[cfg(test)]
mod tests {
    use tree::TreeBasis;
    use types::{Config, PresetName, Slot, SlotCheckpoint};

    use super::*;

    #[test]
    fn the_adversary_can_name_an_honest_validator_only_with_its_signature() {
        let members: Vec<_> = (0..8).map(|index| (index.into(), 32)).collect();
        let basis = TreeBasis::new(
            Root::ZERO,
            10,
            &members,
            &Config::devnet(PresetName::Minimal),
        )
        .unwrap();
        let tree = Arc::new(Tree::new(Arc::new(basis), Slot(0)));
        let group = CommitteeId::leaf(0);
        let data = VoteData::default();
        let scheme = Arc::new(StandIn::new(tree.clone(), Root::repeat_byte(1)));
        let pen = scheme.only_for(&BitSet::from_members(8, 0..3));
        let [faulty, honest, both] = [0..3, 3..4, 0..4]
            .map(|range| tree.positions_where(group, |index| range.contains(&index.0)));

        let own = pen.sign(group, &both, &data);
        assert!(
            scheme.verify(group, &faulty, &data, &own) && !scheme.verify(group, &both, &data, &own)
        );
        let joined = Pen::aggregate(&pen, &mut [own, scheme.sign(group, &honest, &data)].iter());
        assert!(scheme.verify(group, &both, &data, &joined));
        let other = VoteData {
            source: SlotCheckpoint {
                slot: Slot(1),
                root: Root::ZERO,
            },
            ..data
        };
        assert!(!scheme.verify(group, &both, &other, &joined));
    }
}
