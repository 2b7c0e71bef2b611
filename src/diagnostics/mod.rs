//! What the `diagnostics` feature records about a timer. Without the feature, these types have no
//! size and their methods do nothing, so their users need no `cfg`.

#[cfg(not(feature = "diagnostics"))]
mod disabled;
#[cfg(feature = "diagnostics")]
mod origin;
#[cfg(feature = "diagnostics")]
mod resource;

#[cfg(not(feature = "diagnostics"))]
pub(crate) use disabled::{Origin, OriginCounts, Resource};
#[cfg(feature = "diagnostics")]
pub(crate) use {
    origin::{Origin, OriginCounts},
    resource::Resource,
};
