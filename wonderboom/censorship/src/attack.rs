//! The adversaries, by name.

use std::str::FromStr;

/// One way for all faulty validators to collude.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Attack {
    pub name: &'static str,
    pub summary: &'static str,
    pub proposing: Proposing,
    pub(crate) voting: Voting,
    pub(crate) forwarding: Forwarding,
    /// Whether some faulty validators vote for blocks that do not exist.
    pub(crate) junk: bool,
    /// Whether the victims are tipped to a head that loses, where two faulty proposers in a row allow that.
    pub(crate) rivals: bool,
    /// Whether each parent gets a message of its own.
    pub(crate) per_parent: bool,
    /// Whether messages leave so late that only some parents get them in time.
    pub last_moment: bool,
    pub(crate) setting: Setting,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Proposing {
    Honest,
    /// The block has no votes. That censors the victims, and leaves later proposers the most to do.
    Empty,
    /// It is empty, and comes just as validators vote. The victims are among those who miss it.
    Late,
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
    OncePerWindow {
        together: bool,
    },
}

/// What faulty seats send. No lane of theirs has a victim's vote, unless they are honest.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Forwarding {
    Honest,
    Silent,
    /// The other honest votes and the withheld ones, which makes it the largest.
    Heavy,
    /// A few decoys, so as not to be a subset of an honest aggregate. Only the top level's largest is heavy.
    Lurking,
    /// Like lurking, with a random half of all other votes, so that no lane compresses.
    Noisy,
    /// Every other seat claims all votes with a wrong signature. The rest lurk.
    Forging,
    /// Forged lanes for made-up votes that no other seat names, each with a random half of the validators.
    Stalling,
}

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
const NOISY: Attack = Attack {
    forwarding: Forwarding::Noisy,
    ..PAPER
};
const PROPOSER_ALONE: Attack = Attack {
    voting: Voting::Honest,
    forwarding: Forwarding::Honest,
    ..PAPER
};
const IDLE: Attack = Attack {
    proposing: Proposing::Honest,
    forwarding: Forwarding::Silent,
    setting: Setting::Fixed,
    ..PAPER
};

const COMBINED: Attack = Attack {
    proposing: Proposing::Late,
    junk: true,
    ..NOISY
}
.named(
    "combined",
    "wastes space, votes for junk and publishes late, all at once",
);

impl Attack {
    pub const STRONGEST: Self = Self {
        rivals: true,
        ..COMBINED
    }
    .named(
        "rival-heads",
        "is combined, and holds votes back to tip the victims to a head that loses",
    );

    /// It is after the honest nodes' time, and censors nobody.
    pub const FORGED_REPORTS: Self = Self {
        proposing: Proposing::Honest,
        forwarding: Forwarding::Stalling,
        ..PROPOSER_ALONE
    }
    .named(
        "forged-reports",
        "fills each of its reports with forged aggregates for four made-up votes, to waste time",
    );

    /// The adversaries within the threat model that are after votes or rewards.
    pub const ALL: [Self; 15] = [
        PAPER,
        Self { forwarding: Forwarding::Lurking, ..PAPER }.named(
            "errata",
            "lets an honest aggregate be the largest, out of the paper's draw, and displaces it at the top",
        ),
        PROPOSER_ALONE
            .named("censoring-proposer", "is honest in the tree, and proposes blocks without votes"),
        Self { proposing: Proposing::Late, ..PAPER }
            .named("late-proposer", "is the paper's, and publishes late to split the votes"),
        NOISY.named("waste-space", "makes every lane cost a whole bitmap, and add a few faulty votes"),
        Self { setting: Setting::Consolidated, ..NOISY }
            .named("many-small", "wastes space with validators of 32 ETH, against honest ones of 2048"),
        Self { voting: Voting::Invalid, forwarding: Forwarding::Forging, ..PAPER }
            .named("invalid-signatures", "sends wrong votes, and wrong aggregates that claim everyone"),
        Self { junk: true, ..NOISY }
            .named("junk-data", "wastes space, and votes for six blocks that do not exist"),
        Self { voting: Voting::Decoys, per_parent: true, ..NOISY }
            .named("different-messages", "wastes space, with another message for each parent"),
        Self { voting: Voting::Decoys, last_moment: true, ..NOISY }
            .named("last-moment", "wastes space, and sends so late that half the parents miss it"),
        Self { proposing: Proposing::Absent, forwarding: Forwarding::Silent, ..PAPER }
            .named("silence", "sends nothing at all"),
        Self { voting: Voting::OncePerWindow { together: false }, ..IDLE }
            .named("free-riders", "each vote once per window, and fill no seats"),
        Self { voting: Voting::OncePerWindow { together: true }, ..IDLE }
            .named("free-riders-together", "all vote in the same slot of each window"),
        COMBINED,
        Self::STRONGEST,
    ];

    /// Those that the protocol does not claim to withstand.
    pub const CONTROLS: [Self; 3] = [
        Self {
            setting: Setting::Adaptive,
            ..PROPOSER_ALONE
        }
        .named(
            "adaptive",
            "corrupts each proposer once it is known, as in Theorem 1",
        ),
        Self {
            setting: Setting::Crowded,
            ..Self::STRONGEST
        }
        .named(
            "crowd-region",
            "is rival-heads, with all faulty stake in the victims' region",
        ),
        Self {
            setting: Setting::Slow,
            junk: false,
            ..Self::STRONGEST
        }
        .named(
            "slow-blocks",
            "is rival-heads, and votes against honest blocks that all come slowly",
        ),
    ];

    /// Every adversary but the controls.
    pub fn in_threat_model() -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().chain([Self::FORGED_REPORTS])
    }

    const fn named(self, name: &'static str, summary: &'static str) -> Self {
        Self {
            name,
            summary,
            ..self
        }
    }

    /// False if it needs a power over honest nodes that only the harness can grant.
    pub fn can_run_live(&self) -> bool {
        !matches!(self.setting, Setting::Adaptive | Setting::Slow)
    }

    pub fn crowds_a_region(&self) -> bool {
        self.setting == Setting::Crowded
    }

    /// Whether the honest validators have 2048 ETH each.
    pub fn is_against_the_consolidated(&self) -> bool {
        self.setting == Setting::Consolidated
    }

    /// An honest validator's balance. A faulty one has 32 ETH.
    pub(crate) fn honest_eth(&self) -> u16 {
        if self.is_against_the_consolidated() {
            2048
        } else {
            32
        }
    }

    /// How many of `validators` are faulty, if they hold this share of the stake.
    pub fn faulty_count(&self, validators: u64, share: f64) -> u64 {
        let small_per_honest = f64::from(self.honest_eth() / 32);
        let by_count = share * small_per_honest / (share * small_per_honest + 1.0 - share);
        // The nudge keeps a whole result whole.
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
