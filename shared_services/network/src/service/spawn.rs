//! Bounds the number of tasks that peers can start.

use std::sync::Arc;

use tokio::sync::Semaphore;

/// Spawns `job` with one of the semaphore's permits. If none is free, drops it and returns false.
pub fn try_spawn(permits: &Arc<Semaphore>, job: impl Future<Output = ()> + Send + 'static) -> bool {
    let Ok(permit) = permits.clone().try_acquire_owned() else {
        return false;
    };
    tokio::spawn(async move {
        job.await;
        drop(permit);
    });
    true
}
