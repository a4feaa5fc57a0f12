//! The former names of renamed items.

use types::{BeaconBlock, ExecutionPayloadHeader, Preset};

use crate::{EngineError, Execution, ForkchoiceState, PayloadStatus};

/// The former name of [`ForkchoiceState`].
#[deprecated(note = "use `ForkchoiceState`")]
pub type Heads = ForkchoiceState;

impl Execution {
    /// The former name of [`Self::verify_and_notify_new_payload`].
    #[deprecated(note = "use `verify_and_notify_new_payload`")]
    pub async fn verify<P: Preset>(
        &self,
        parent: &ExecutionPayloadHeader,
        block: &BeaconBlock<P>,
    ) -> Result<PayloadStatus, EngineError> {
        self.verify_and_notify_new_payload(parent, block).await
    }
}
