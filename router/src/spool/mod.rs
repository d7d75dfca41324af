//! Services' spools: writing what nodes bring, and handing it to consumers.

mod append;
mod consumer;
mod holdings;
mod receipts;
mod verdicts;

pub(crate) use append::Appender;
pub(crate) use consumer::Subscription;
pub(crate) use receipts::{Backlogged, keep_spooling_receipts};
