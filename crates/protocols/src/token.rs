//! What is made of a client's token, in the protocols that have them.

use std::time::{Duration, SystemTime};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    pub user: String,
    pub issued_at: Option<SystemTime>,
    /// After this long the token must be checked again.
    pub good_for: Duration,
    /// The MatsSocket debug bits that the user may ask for.
    pub debug: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenRefusal {
    #[error("there is no token")]
    Missing,
    #[error("the token is not valid")]
    Invalid,
    #[error("the token has expired")]
    Expired,
    /// A passing fault, which says nothing of the token.
    #[error("the token cannot be checked now; try again")]
    Unavailable,
}
