//! The gRPC API and the internal link: generated types, and their conversions to the model's.

mod convert;
mod json;

pub use convert::InvalidField;
pub use json::ToJson;

/// The API that backends use.
pub mod v1 {
    #![allow(unused_qualifications, clippy::large_enum_variant)]
    tonic::include_proto!("trunkline.v1");

    /// For gRPC reflection.
    pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("api_descriptors");
}

/// The link between a node and a router.
pub mod link {
    pub mod v1 {
        #![allow(unused_qualifications, clippy::large_enum_variant)]
        tonic::include_proto!("trunkline.link.v1");

        /// The metadata in which a node names itself.
        pub const NODE_ID: &str = "node-id";
    }
}
