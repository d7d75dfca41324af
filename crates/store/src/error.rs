//! How a call to the store can fail. What matters most to a caller is whether it took effect.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// The call certainly had no effect.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// The call may have taken effect, or may yet.
    #[error("the store did not answer: {0}")]
    InDoubt(String),
    #[error("the store holds an unreadable {0}")]
    Unreadable(&'static str),
}
