//! A service called `shout` that answers each message in capitals.
//!
//!     cargo run --release --example backend -- [API-ADDRESS]

use std::convert::Infallible;
use std::env;
use std::time::Duration;

use trunkline_client::api::event::Kind;
use trunkline_client::api::{Outcome, Verdict};
use trunkline_client::{Backend, Code, Status};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let api = env::args().nth(1).unwrap_or("127.0.0.1:50051".to_owned());
    let backend = Backend::new(&api, env::var("TRUNKLINE_API_KEY").ok().as_deref())?;
    loop {
        let Err(status) = serve(&backend).await;
        anyhow::ensure!(
            !matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied),
            status
        );
        // Routers come and go. Whatever was unsettled is delivered again.
        eprintln!("consuming again after: {}", status.message());
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

async fn serve(backend: &Backend) -> Result<Infallible, Status> {
    let mut consumer = backend.consume("shout", 0).await?;
    println!("consuming shout");
    loop {
        let event = consumer.next().await?;
        let mut verdict = Verdict::Accept;
        if let Some(Kind::Message(message)) = &event.kind {
            let response = backend.reply(&event, message.body.to_ascii_uppercase()).await?;
            for delivery in &response.deliveries {
                println!("{}: {}", delivery.address, delivery.outcome().as_str_name());
                // UNAVAILABLE means that nothing was sent, so trying again cannot make a duplicate.
                if delivery.outcome() == Outcome::Unavailable {
                    verdict = Verdict::Retry;
                }
            }
        }
        consumer.settle(&event, verdict, "").await?;
    }
}
