//! A device's change of id, as one service is told of it.

use crate::ServiceName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    /// As the device spelled it.
    pub service: ServiceName,
    pub state: ChangeState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeState {
    /// The service has yet to give its verdict.
    Pending,
    Accepted,
    Refused,
}
