use std::collections::HashMap;
use std::time::Instant;

use async_trait::async_trait;
use trunkline_model::{Address, Change, ChangeState, ServiceName};

use super::MemoryStore;
use crate::changes::CHANGE_LIFE;
use crate::{DeviceChanges, StoreError};

/// Each device's changes, and when it began the last.
pub(super) type Table = HashMap<Address, (Instant, Vec<Change>)>;

#[async_trait]
impl DeviceChanges for MemoryStore {
    async fn begin_change(
        &self,
        device: &Address,
        service: &ServiceName,
    ) -> Result<(), StoreError> {
        self.edit_changes(device, |began, changes| {
            changes.retain(|change| change.service != *service);
            changes.push(Change { service: service.clone(), state: ChangeState::Pending });
            *began = Instant::now();
        })
    }

    async fn decide_change(
        &self,
        device: &Address,
        service: &ServiceName,
        state: ChangeState,
    ) -> Result<(), StoreError> {
        self.edit_changes(device, |_, changes| {
            changes
                .iter_mut()
                .filter(|change| change.service == *service)
                .for_each(|change| change.state = state);
        })
    }

    async fn forget_change(
        &self,
        device: &Address,
        service: &ServiceName,
    ) -> Result<(), StoreError> {
        self.edit_changes(device, |_, changes| changes.retain(|change| change.service != *service))
    }

    async fn changes(&self, device: &Address) -> Result<Vec<Change>, StoreError> {
        self.edit_changes(device, |_, changes| changes.clone())
    }
}

impl MemoryStore {
    fn edit_changes<T>(
        &self,
        device: &Address,
        edit: impl FnOnce(&mut Instant, &mut Vec<Change>) -> T,
    ) -> Result<T, StoreError> {
        let mut table = self.changes.lock();
        let kept = table.remove(device).filter(|(began, _)| began.elapsed() < CHANGE_LIFE);
        let (mut began, mut changes) = kept.unwrap_or_else(|| (Instant::now(), Vec::new()));
        let result = edit(&mut began, &mut changes);
        if !changes.is_empty() {
            table.insert(device.clone(), (began, changes));
        }
        Ok(result)
    }
}
