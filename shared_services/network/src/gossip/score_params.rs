//! Gossipsub's score parameters: those that Ethereum's clients use, scaled to the slot and epoch.
//!
//! Two penalties are off. IP colocation is not penalized, because the connection limits let only
//! eight peers dial in from one address, and this process chose the rest. Nor are slow peers,
//! because a send also times out when this process is the busy one.

use std::time::Duration;

use environment::Testnet;
use libp2p::gossipsub::{PeerScoreParams, PeerScoreThresholds, TopicScoreParams};
use types::constants::ATTESTATION_SUBNET_COUNT;

use super::topics::Topic;
use crate::peers::BAN_DURATION;

/// Gossipsub's `D`, `D_low` and `D_high`: the target size of a mesh, and its bounds.
pub(super) const MESH_N: usize = 8;
pub(super) const MESH_N_LOW: usize = 6;
pub(super) const MESH_N_HIGH: usize = 12;
pub(super) const THRESHOLDS: PeerScoreThresholds = PeerScoreThresholds {
    gossip_threshold: -4000.0,
    publish_threshold: -8000.0,
    graylist_threshold: -16000.0,
    accept_px_threshold: 100.0,
    opportunistic_graft_threshold: 5.0,
};
/// The most that a topic of weight 1 gives for time in the mesh, and for first deliveries.
const IN_MESH_SCORE: f64 = 10.0;
const FIRST_DELIVERY_SCORE: f64 = 40.0;
/// Both of those on all of Phase 0's topics, whose weights add up to 2.15. Each penalty is scaled
/// to outweigh it.
const MAX_POSITIVE_SCORE: f64 = (IN_MESH_SCORE + FIRST_DELIVERY_SCORE) * 2.15;
const DECAY_TO_ZERO: f64 = 0.01;
/// This many unanswered `IWANT`s and `GRAFT`s during a backoff are not penalized.
const BEHAVIOUR_PENALTY_THRESHOLD: f64 = 6.0;

/// The lengths of the network's slot and epoch.
#[derive(Clone, Copy)]
pub(crate) struct Timing {
    pub(crate) slot: Duration,
    pub(crate) slots_per_epoch: u32,
}

impl Timing {
    pub(crate) fn of(testnet: &Testnet) -> Self {
        let slot = Duration::from_millis(testnet.clock().slot_ms());
        Self {
            slot,
            slots_per_epoch: testnet.slots_per_epoch() as u32,
        }
    }

    /// The duration of `count` epochs.
    pub(crate) fn epochs(self, count: u32) -> Duration {
        self.slot.saturating_mul(self.slots_per_epoch * count)
    }

    /// The decay factor for each slot that takes a counter to `DECAY_TO_ZERO` in this many epochs.
    fn decay(self, epochs: u32) -> f64 {
        DECAY_TO_ZERO.powf(f64::from(self.slots_per_epoch * epochs).recip())
    }

    pub(super) fn peer_params(self) -> PeerScoreParams {
        // Ten offences in every epoch hold a peer at the gossip threshold.
        let decay = self.decay(10);
        let excess = steady_state(10.0 / f64::from(self.slots_per_epoch), decay)
            - BEHAVIOUR_PENALTY_THRESHOLD;
        PeerScoreParams {
            topic_score_cap: MAX_POSITIVE_SCORE / 2.0,
            app_specific_weight: 1.0,
            ip_colocation_factor_weight: 0.0,
            behaviour_penalty_weight: THRESHOLDS.gossip_threshold / (excess * excess),
            behaviour_penalty_threshold: BEHAVIOUR_PENALTY_THRESHOLD,
            behaviour_penalty_decay: decay,
            decay_interval: self.slot,
            decay_to_zero: DECAY_TO_ZERO,
            // Peer ids cost nothing to make, and each score that is retained takes memory.
            retain_score: self.epochs(100).min(BAN_DURATION),
            slow_peer_weight: 0.0,
            ..PeerScoreParams::default()
        }
    }

    /// The topic's weight, its messages in a slot, and the epochs for which a first delivery
    /// counts.
    fn profile(self, topic: Topic, validators: usize) -> (f64, f64, u32) {
        let per_epoch = |count: f64| count / f64::from(self.slots_per_epoch);
        let attesters = per_epoch(validators.max(1) as f64);
        let subnets = ATTESTATION_SUBNET_COUNT as f64;
        match topic {
            Topic::Block => (0.5, 1.0, 20),
            Topic::Aggregate => (0.5, (attesters / 8.0).clamp(1.0, 1024.0), 1),
            Topic::Attestation(_) => (1.0 / subnets, (attesters / subnets).max(1.0), 1),
            Topic::SyncMessage(_) => (0.1, 128.0, 1),
            Topic::Contribution => (0.2, 64.0, 1),
            // These two take the places of aggregates and contributions.
            Topic::Report => (0.5, 16.0, 1),
            Topic::SyncBundle => (0.2, 64.0, 1),
            Topic::Exit | Topic::BlsChange | Topic::Record | Topic::RegionChange => {
                (0.05, per_epoch(4.0), 100)
            }
            Topic::ProposerSlashing
            | Topic::AttesterSlashing
            | Topic::VoteSlashing
            | Topic::CrossForkSlashing => (0.05, per_epoch(0.2), 100),
        }
    }

    /// A mesh peer is penalized for delivering too few messages only if `deliveries_are_due`.
    pub(super) fn topic_params(
        self,
        topic: Topic,
        validators: usize,
        deliveries_are_due: bool,
    ) -> TopicScoreParams {
        let (topic_weight, rate, epochs) = self.profile(topic, validators);
        let slots_per_hour = Duration::from_secs(3600).div_duration_f64(self.slot);
        // The cap is twice a mesh peer's even share.
        let first_decay = self.decay(epochs);
        let first_cap = steady_state(2.0 * rate / MESH_N as f64, first_decay);
        // A mesh peer must deliver one message in fifty slots.
        let mesh_decay = self.decay(5);
        let required = steady_state(1.0 / 50.0, mesh_decay) * mesh_decay;
        let mut mesh_threshold = 0.0;
        let mut mesh_weight = 0.0;
        if deliveries_are_due {
            mesh_threshold = required;
            mesh_weight = -MAX_POSITIVE_SCORE / (topic_weight * required * required);
        }
        TopicScoreParams {
            topic_weight,
            time_in_mesh_weight: IN_MESH_SCORE / slots_per_hour,
            time_in_mesh_quantum: self.slot,
            time_in_mesh_cap: slots_per_hour,
            first_message_deliveries_weight: FIRST_DELIVERY_SCORE / first_cap,
            first_message_deliveries_decay: first_decay,
            first_message_deliveries_cap: first_cap,
            mesh_message_deliveries_weight: mesh_weight,
            mesh_message_deliveries_decay: mesh_decay,
            mesh_message_deliveries_cap: (3.0 * required).max(2.0),
            mesh_message_deliveries_threshold: mesh_threshold,
            mesh_message_deliveries_window: Duration::from_secs(2),
            mesh_message_deliveries_activation: self.epochs(1),
            mesh_failure_penalty_weight: mesh_weight,
            mesh_failure_penalty_decay: mesh_decay,
            invalid_message_deliveries_weight: -MAX_POSITIVE_SCORE / topic_weight,
            invalid_message_deliveries_decay: self.decay(50),
        }
    }
}

/// The value that a decaying counter converges to if it gains this much in every slot.
fn steady_state(per_slot: f64, decay: f64) -> f64 {
    per_slot / (1.0 - decay)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn timing(slot_ms: u64, slots_per_epoch: u32) -> Timing {
        Timing {
            slot: Duration::from_millis(slot_ms),
            slots_per_epoch,
        }
    }

    /// The expected values come from a Python script that steps each counter until it settles.
    #[test]
    fn the_parameters_match_an_independent_calculation() {
        let cases = [
            (
                timing(12000, 32),
                [
                    0.9857119, -15.87934, 0.03333333, 34.86871, 1.14716, 0.6849191, -458.3105,
                    0.9971259, 954.9696, -6880.0, 29.8428,
                ],
            ),
            (
                timing(1000, 8),
                [
                    0.9440609,
                    -14.97104,
                    0.002777778,
                    8.811489,
                    4.539528,
                    0.1639096,
                    -8002.57,
                    0.9885531,
                    1169.861,
                    -6880.0,
                    9.139542,
                ],
            ),
        ];
        for (timing, expected) in cases {
            let peer = timing.peer_params();
            let block = timing.topic_params(Topic::Block, 1 << 20, true);
            let subnet = timing.topic_params(Topic::Attestation(3), 1 << 20, false);
            let report = timing.topic_params(Topic::Report, 1 << 20, false);
            let actual = [
                peer.behaviour_penalty_decay,
                peer.behaviour_penalty_weight,
                block.time_in_mesh_weight,
                block.first_message_deliveries_cap,
                block.first_message_deliveries_weight,
                block.mesh_message_deliveries_threshold,
                block.mesh_message_deliveries_weight,
                block.invalid_message_deliveries_decay,
                subnet.first_message_deliveries_cap,
                subnet.invalid_message_deliveries_weight,
                report.first_message_deliveries_cap,
            ];
            for (actual, expected) in actual.into_iter().zip::<[f64; 11]>(expected) {
                assert!(
                    (actual / expected - 1.0).abs() < 1e-5,
                    "{actual} is not {expected}"
                );
            }
        }
    }

    #[test]
    fn at_any_slot_length_silence_costs_no_more_than_a_place_in_the_mesh() {
        let topics = [
            Topic::Block,
            Topic::Report,
            Topic::Record,
            Topic::Attestation(0),
            Topic::VoteSlashing,
        ];
        for timing in [
            timing(1000, 8),
            timing(1000, 32),
            timing(12_000, 32),
            timing(3_600_000, 8),
        ] {
            timing.peer_params().validate().unwrap();
            for (topic, validators) in topics
                .into_iter()
                .zip([0, 1, 64, 1 << 20].into_iter().cycle())
            {
                let silence = |is_due| {
                    let params = timing.topic_params(topic, validators, is_due);
                    params.validate().unwrap();
                    let weight =
                        params.mesh_message_deliveries_weight + params.mesh_failure_penalty_weight;
                    params.topic_weight * weight * params.mesh_message_deliveries_threshold.powi(2)
                };
                assert_eq!(silence(false), 0.0);
                assert!((silence(true) + 215.0).abs() < 1e-6);
            }
        }
    }
}
