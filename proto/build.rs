//! Compiles the `.proto` files with protox, so that building needs no `protoc`.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

use prost::Message;

const API: &str = "trunkline/v1/relay.proto";
const LINK: &str = "trunkline/link/v1/link.proto";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=trunkline");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("api_descriptors.bin"), protox::compile([API], ["."])?.encode_to_vec())?;
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .compile_fds(protox::compile([API, LINK], ["."])?)?;
    Ok(())
}
