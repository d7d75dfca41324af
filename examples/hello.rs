//! Plays both parts: connects as a device, then sends to it as a backend.
//!
//!     cargo run --release --example hello -- [WEBSOCKET-URL] [API-ADDRESS]

use std::env;

use trunkline_client::{Backend, Device, DeviceOptions, Incoming};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let url = env::args().nth(1).unwrap_or("ws://127.0.0.1:8080/channel".to_owned());
    let api = env::args().nth(2).unwrap_or("127.0.0.1:50051".to_owned());

    let mut device = Device::connect(&url, DeviceOptions::default()).await?;
    println!("device:  logged in as {}", device.address());

    let backend = Backend::new(&api, env::var("TRUNKLINE_API_KEY").ok().as_deref())?;
    let response = backend.send(device.address(), "greeter", "hello, device").await?;
    for delivery in &response.deliveries {
        println!("backend: {}", delivery.outcome().as_str_name());
    }

    if let Incoming::Message { service, body, .. } = device.receive().await? {
        println!("device:  received {:?} from {service}", String::from_utf8_lossy(&body));
    }
    Ok(())
}
