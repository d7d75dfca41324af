//! Device changes that are under way. They are kept for 30 days after the last was begun.

use std::time::Duration;

use async_trait::async_trait;
use trunkline_model::{Address, Change, ChangeState, ServiceName};

use crate::StoreError;

#[async_trait]
pub trait DeviceChanges {
    /// Records a pending change, in place of any earlier one for that service.
    async fn begin_change(&self, device: &Address, service: &ServiceName)
    -> Result<(), StoreError>;

    /// Records the service's verdict, unless the change has been forgotten.
    async fn decide_change(
        &self,
        device: &Address,
        service: &ServiceName,
        state: ChangeState,
    ) -> Result<(), StoreError>;

    async fn forget_change(
        &self,
        device: &Address,
        service: &ServiceName,
    ) -> Result<(), StoreError>;

    async fn changes(&self, device: &Address) -> Result<Vec<Change>, StoreError>;
}

pub(crate) const CHANGE_LIFE: Duration = Duration::from_secs(30 * 24 * 3600);
