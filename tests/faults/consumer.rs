//! The fault suite's backend, a process of its own so that it can be killed and frozen. It prints
//! each event before it accepts it.
//!
//!     ledger-consumer API-ADDRESS...

use std::convert::Infallible;
use std::time::Duration;

use trunkline_client::api::event::Kind;
use trunkline_client::{Backend, Status};

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let (key, routers) =
        (std::env::var("TRUNKLINE_API_KEY")?, Vec::from_iter(std::env::args().skip(1)));
    for router in routers.iter().cycle() {
        let _ = consume(&Backend::new(router, Some(&key))?).await;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}

async fn consume(backend: &Backend) -> Result<Infallible, Status> {
    let mut consumer = backend.consume("shop", 0).await?;
    loop {
        let event = consumer.next().await?;
        match &event.kind {
            Some(Kind::Message(message)) => {
                println!("post {} {} {}", message.id, event.client, event.id)
            }
            Some(Kind::Receipt(receipt)) => {
                println!("receipt {} {} {:?}", receipt.message_id, event.client, receipt.outcome())
            }
            _ => {}
        }
        consumer.accept(&event).await?;
    }
}
