//! Bodies of requests and responses. As everywhere in the Beacon API, integers are JSON strings and
//! bytes are hex.

mod beacon_api;
mod block_contents;
mod gateway_api;
mod report_summary;
mod wonderboom_api;

pub use beacon_api::{
    AttesterDuty, CommitteeSubscription, Duties, Genesis, ProposerDuty, ProposerPreparation,
    SyncDuty, SyncSubscription, ValidatorIdentity,
};
pub use block_contents::{BlockContents, SignedBlockContents};
pub use gateway_api::{ApprovedRecord, GatewayStatus, LinkStatus, RecordRequest};
pub use report_summary::ReportSummary;
use serde::{Deserialize, Serialize};
pub use wonderboom_api::{Finality, SlotSummary};

/// The `{"data": ...}` wrapper of a response.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Data<T> {
    pub(crate) data: T,
}

/// The body of every error response.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ErrorBody {
    pub(crate) code: u16,
    pub(crate) message: String,
}
