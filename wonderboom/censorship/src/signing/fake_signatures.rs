//! A fast fake of BLS, for measurements only.
//!
//! A validator's signature on some data is a secret random number, and an aggregate is the sum of
//! such numbers. The adversary's signer yields only the faulty validators' numbers. So, as with
//! BLS, the adversary can name an honest validator only by adding in a signature that it has seen,
//! or by a 64-bit guess.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tree::lab::SignatureScheme;
use tree::{CommitteeId, Positions, Tree};
use types::{BitSet, Root, SignatureBytes, VoteData, compute_signing_root};

use crate::Signer;

/// Signs for every validator in one slot, and verifies.
pub(crate) struct FakeSignatures {
    tree: Arc<Tree>,
    secret: Root,
    /// For each vote, the validators' signatures in the order of the tree's shuffling.
    signatures: Mutex<Vec<(VoteData, Arc<Vec<u64>>)>>,
}

impl FakeSignatures {
    pub(crate) fn new(tree: Arc<Tree>, secret: Root) -> Self {
        Self {
            tree,
            secret,
            signatures: Mutex::default(),
        }
    }

    /// A signer that has the keys of these validators only.
    pub(crate) fn only_for(self: &Arc<Self>, validators: &BitSet) -> impl Signer + use<> {
        let shape = self.tree.shape();
        let own = |committee| {
            self.tree
                .positions_where(committee, |validator| {
                    validators.contains(validator.as_usize())
                })
                .into()
        };
        RestrictedSigner {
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

struct RestrictedSigner {
    scheme: Arc<FakeSignatures>,
    /// For each committee, the positions that this signer has keys for.
    own: BTreeMap<CommitteeId, BitSet>,
}

impl Signer for RestrictedSigner {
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
        Signer::aggregate(&*self.scheme, parts)
    }
}

fn sum(numbers: impl Iterator<Item = u64>) -> SignatureBytes {
    SignatureBytes::left_padding_from(&numbers.fold(0, u64::wrapping_add).to_be_bytes())
}

impl Signer for FakeSignatures {
    fn sign(
        &self,
        committee: CommitteeId,
        positions: &Positions,
        data: &VoteData,
    ) -> SignatureBytes {
        let signatures = self.signatures_on(data);
        let beneath = signatures
            .get(self.tree.shape().get_span(committee))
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

impl SignatureScheme for FakeSignatures {
    fn verify(
        &self,
        committee: CommitteeId,
        positions: &Positions,
        data: &VoteData,
        signature: &SignatureBytes,
    ) -> bool {
        // A forger makes up thousands of votes. Those that nobody has signed are refused at once,
        // without drawing a number for every validator.
        self.has_signed(data) && self.sign(committee, positions, data) == *signature
    }

    fn aggregate(&self, parts: &mut dyn Iterator<Item = &SignatureBytes>) -> SignatureBytes {
        Signer::aggregate(self, parts)
    }
}

#[cfg(test)]
mod tests {
    use tree::{TreeBasis, get_tree};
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
        let tree = Arc::new(get_tree(Arc::new(basis), Slot(0)));
        let group = CommitteeId::leaf(0);
        let data = VoteData::default();
        let scheme = Arc::new(FakeSignatures::new(tree.clone(), Root::repeat_byte(1)));
        let signer = scheme.only_for(&BitSet::from_members(8, 0..3));
        let positions = |range: std::ops::Range<u64>| {
            tree.positions_where(group, |index| range.contains(&index.0))
        };
        let faulty = positions(0..3);
        let honest = positions(3..4);
        let both = positions(0..4);

        let own = signer.sign(group, &both, &data);
        assert!(scheme.verify(group, &faulty, &data, &own));
        assert!(!scheme.verify(group, &both, &data, &own));
        let joined = Signer::aggregate(
            &signer,
            &mut [own, scheme.sign(group, &honest, &data)].iter(),
        );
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
