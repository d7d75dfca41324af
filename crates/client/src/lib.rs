//! Rust clients for Trunkline: a [`Backend`] sends and consumes over gRPC, and a [`Device`] speaks
//! the Channel protocol.

mod backend;
mod device;

pub use backend::{Backend, ConnectError, Consumer, Relay};
pub use device::{CallId, Device, DeviceError, DeviceOptions, Incoming};
pub use tonic::transport::{Certificate, ClientTlsConfig, Identity};
pub use tonic::{Code, Status};
/// The API's generated types.
pub use trunkline_proto::v1 as api;
