//! Services' spools: writing what nodes bring, and handing it to consumers.

mod append;
mod consumer;
mod holdings;

pub(crate) use append::Appender;
pub(crate) use consumer::Subscription;
