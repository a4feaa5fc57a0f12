//! The named attacks, each a combination of how faulty validators propose, vote and forward.

use std::str::FromStr;

/// One way for all faulty validators to collude.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Attack {
    /// The name that `--attack` takes.
    pub name: &'static str,
    /// What it does, in one line of `--help`.
    pub summary: &'static str,
    /// What faulty proposers do.
    pub proposing: Proposing,
    pub(crate) voting: Voting,
    pub(crate) forwarding: Forwarding,
    /// Whether some faulty validators vote for blocks that do not exist.
    pub(crate) junk: bool,
    /// Whether the adversary makes the victims vote for a head that loses. That takes two faulty
    /// proposers in a row.
    pub(crate) rivals: bool,
    /// Whether each parent seat is sent a different message.
    pub(crate) per_parent: bool,
    /// Whether messages leave so late that only some parents get them in time.
    pub last_moment: bool,
    pub(crate) setting: Setting,
}

/// What a faulty proposer does with its block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Proposing {
    /// It proposes as an honest validator does.
    Honest,
    /// The block has no votes. That censors the victims, and leaves later blocks the largest
    /// backlog.
    Empty,
    /// The block has no votes, and is published just as validators vote. The victims are among
    /// those who do not see it in time.
    Late,
    /// It proposes nothing.
    Absent,
}

/// What faulty validators send to honest leaf seats.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Voting {
    Honest,
    Withheld,
    /// Wrong signatures.
    Invalid,
    /// A random half of the decoys.
    Decoys,
    /// A vote in one slot of each window. With `together`, all choose the same slot.
    OncePerWindow {
        together: bool,
    },
}

/// What faulty seats send. Except under `Honest`, their lanes never have a victim's vote.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Forwarding {
    Honest,
    Silent,
    /// All other honest votes and the withheld faulty ones, which makes the largest aggregate.
    Heavy,
    /// Only a few decoys, so that the lane is not a subset of an honest aggregate. On the top level
    /// the largest lane is as under `Heavy`.
    Lurking,
    /// As `Lurking`, with a random half of all other votes added, so that no bitmap compresses.
    Noisy,
    /// Seats with odd numbers name all validators, with an invalid signature. The rest are
    /// `Lurking`.
    Forging,
    /// Forged lanes for made-up votes that no other seat names, each with a random half of the
    /// validators.
    Stalling,
}

/// How stake is distributed, how the faulty validators are chosen, and what the network is like.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Setting {
    /// Equal stakes. The faulty are chosen at each epoch's start, before its trees are known.
    Plain,
    /// Equal stakes, and the same faulty validators throughout.
    Fixed,
    /// Honest validators have 2048 ETH, and faulty ones 32.
    Consolidated,
    /// Every faulty validator registers the victims' region.
    Crowded,
    /// Each proposer is corrupted once it is known.
    Adaptive,
    /// Honest blocks take over a sixth of the slot to arrive.
    Slow,
}

const PAPER: Attack = Attack {
    name: "paper",
    summary: "withholds faulty votes from honest seats, so that a censoring aggregate is the largest",
    proposing: Proposing::Empty,
    voting: Voting::Withheld,
    forwarding: Forwarding::Heavy,
    junk: false,
    rivals: false,
    per_parent: false,
    last_moment: false,
    setting: Setting::Plain,
};
const ERRATA: Attack = Attack {
    name: "errata",
    summary: "lets an honest aggregate be the largest, out of the paper's draw, and displaces it at the top",
    forwarding: Forwarding::Lurking,
    ..PAPER
};
const CENSORING_PROPOSER: Attack = Attack {
    name: "censoring-proposer",
    summary: "is honest in the tree, and proposes blocks without votes",
    voting: Voting::Honest,
    forwarding: Forwarding::Honest,
    ..PAPER
};
const LATE_PROPOSER: Attack = Attack {
    name: "late-proposer",
    summary: "is the paper's, and publishes late to split the votes",
    proposing: Proposing::Late,
    ..PAPER
};
const WASTE_SPACE: Attack = Attack {
    name: "waste-space",
    summary: "makes every lane cost a whole bitmap, and add a few faulty votes",
    forwarding: Forwarding::Noisy,
    ..PAPER
};
const MANY_SMALL: Attack = Attack {
    name: "many-small",
    summary: "wastes space with validators of 32 ETH, against honest ones of 2048",
    setting: Setting::Consolidated,
    ..WASTE_SPACE
};
const INVALID_SIGNATURES: Attack = Attack {
    name: "invalid-signatures",
    summary: "sends wrong votes, and wrong aggregates that claim everyone",
    voting: Voting::Invalid,
    forwarding: Forwarding::Forging,
    ..PAPER
};
const JUNK_DATA: Attack = Attack {
    name: "junk-data",
    summary: "wastes space, and votes for six blocks that do not exist",
    junk: true,
    ..WASTE_SPACE
};
const DIFFERENT_MESSAGES: Attack = Attack {
    name: "different-messages",
    summary: "wastes space, with another message for each parent",
    voting: Voting::Decoys,
    per_parent: true,
    ..WASTE_SPACE
};
const LAST_MOMENT: Attack = Attack {
    name: "last-moment",
    summary: "wastes space, and sends so late that half the parents miss it",
    voting: Voting::Decoys,
    last_moment: true,
    ..WASTE_SPACE
};
const SILENCE: Attack = Attack {
    name: "silence",
    summary: "sends nothing at all",
    proposing: Proposing::Absent,
    forwarding: Forwarding::Silent,
    ..PAPER
};
const FREE_RIDERS: Attack = Attack {
    name: "free-riders",
    summary: "each vote once per window, and fill no seats",
    proposing: Proposing::Honest,
    voting: Voting::OncePerWindow { together: false },
    forwarding: Forwarding::Silent,
    setting: Setting::Fixed,
    ..PAPER
};
const FREE_RIDERS_TOGETHER: Attack = Attack {
    name: "free-riders-together",
    summary: "all vote in the same slot of each window",
    voting: Voting::OncePerWindow { together: true },
    ..FREE_RIDERS
};
const COMBINED: Attack = Attack {
    name: "combined",
    summary: "wastes space, votes for junk and publishes late, all at once",
    proposing: Proposing::Late,
    ..JUNK_DATA
};

impl Attack {
    /// The attack within the threat model that leaves a victim the lowest inclusion probability.
    pub const STRONGEST: Self = Self {
        name: "rival-heads",
        summary: "is combined, and holds votes back to tip the victims to a head that loses",
        rivals: true,
        ..COMBINED
    };

    /// The attack that wastes honest nodes' time, and censors nobody.
    pub const FORGED_REPORTS: Self = Self {
        name: "forged-reports",
        summary: "fills each of its reports with forged aggregates for four made-up votes, to waste time",
        proposing: Proposing::Honest,
        forwarding: Forwarding::Stalling,
        ..CENSORING_PROPOSER
    };

    /// The attacks within the threat model that target votes or rewards.
    pub const ALL: [Self; 15] = [
        PAPER,
        ERRATA,
        CENSORING_PROPOSER,
        LATE_PROPOSER,
        WASTE_SPACE,
        MANY_SMALL,
        INVALID_SIGNATURES,
        JUNK_DATA,
        DIFFERENT_MESSAGES,
        LAST_MOMENT,
        SILENCE,
        FREE_RIDERS,
        FREE_RIDERS_TOGETHER,
        COMBINED,
        Self::STRONGEST,
    ];

    /// The attacks outside the threat model, which the protocol does not claim to withstand.
    pub const CONTROLS: [Self; 3] = [
        Self {
            name: "adaptive",
            summary: "corrupts each proposer once it is known, as in Theorem 1",
            setting: Setting::Adaptive,
            ..CENSORING_PROPOSER
        },
        Self {
            name: "crowd-region",
            summary: "is rival-heads, with all faulty stake in the victims' region",
            setting: Setting::Crowded,
            ..Self::STRONGEST
        },
        Self {
            name: "slow-blocks",
            summary: "is rival-heads, and votes against honest blocks that all come slowly",
            setting: Setting::Slow,
            junk: false,
            ..Self::STRONGEST
        },
    ];

    /// Every attack but the controls.
    pub fn in_threat_model() -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().chain([Self::FORGED_REPORTS])
    }

    /// Whether a devnet can run it. The others need powers over honest nodes that only the harness
    /// can grant.
    pub fn can_run_live(&self) -> bool {
        !matches!(self.setting, Setting::Adaptive | Setting::Slow)
    }

    /// Whether all faulty validators register in the victims' region.
    pub fn crowds_a_region(&self) -> bool {
        self.setting == Setting::Crowded
    }

    /// Whether the honest validators have 2048 ETH each.
    pub fn targets_consolidated_validators(&self) -> bool {
        self.setting == Setting::Consolidated
    }

    /// An honest validator's balance in ETH. A faulty one has 32.
    pub(crate) fn honest_eth(&self) -> u16 {
        if self.targets_consolidated_validators() {
            2048
        } else {
            32
        }
    }

    /// How many of `validators` are faulty, if they hold this share of the stake.
    pub fn faulty_count(&self, validators: u64, share: f64) -> u64 {
        let small_per_honest = f64::from(self.honest_eth() / 32);
        let by_count = share * small_per_honest / (share * small_per_honest + 1.0 - share);
        // The epsilon keeps a whole result from being rounded down by floating-point error.
        (validators as f64 * by_count + 1e-6) as u64
    }
}

impl FromStr for Attack {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let all = || Self::in_threat_model().chain(Self::CONTROLS);
        let found = all().find(|attack| attack.name == text.trim());
        found.ok_or_else(|| {
            format!(
                "the attacks are {}",
                all()
                    .map(|attack| attack.name)
                    .collect::<Vec<_>>()
                    .join(", ")
            )
        })
    }
}
