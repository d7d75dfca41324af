//! Client protocols, as state machines with no sockets and no clock.
//!
//! Each protocol is a folder with a codec and a [`Session`]. The connection node drives every
//! session in the same way, so back-pressure, deadlines, takeover and draining are written once.

pub mod channel;
mod close;
pub mod cthun;
mod json;
pub mod lime;
pub mod matssocket;
mod session;
mod token;

pub use close::{Close, CloseCause};
pub use session::{
    Delivery, End, Forward, Forwarded, Frame, Login, LoginRefusal, Output, Outputs, Post, Received,
    Session, SubscribeRefusal,
};
pub use token::{Grant, TokenRefusal};
