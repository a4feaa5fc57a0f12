//! The rules that decide whether a message on one of the tree's gossip topics is relayed.
//!
//! | Topic | Rule | Document in `spec/wonderboom/` |
//! | --- | --- | --- |
//! | `vote_report` | [`ReportRelay::is_relayable_report`] | `p2p-interface.md` |
//! | `gateway_record` | [`verify_gateway_record`] | `p2p-interface.md` |
//! | `region_change` | [`RegionRelay::is_relayable_region_change`] | `regions.md` |
//!
//! Beacon nodes and gateways both follow these topics. A gateway has no beacon state, so each rule
//! takes only the parts of it that it needs: the registry's keys, a signing domain or a slot's
//! tree. Nothing here does I/O or reads a clock.
//!
//! A rule fails with an error that gives both the reason and the [`MessageAcceptance`] to report.

mod acceptance;
mod records;
mod regions;
mod reports;
mod signatures;
mod signer_limit;

pub use acceptance::{GossipError, MessageAcceptance};
pub use records::{RecordError, verify_gateway_record};
pub use regions::{RegionError, RegionRelay};
pub use reports::{GatewayKeys, ReportError, ReportRelay, compute_report_message};
pub use signer_limit::SignerRateLimiter;
