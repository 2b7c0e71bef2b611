//! The types of this module for a build without the `diagnostics` feature.

use std::panic::Location;

use crate::clock::Tick;

#[derive(Clone, Copy)]
pub(crate) struct Origin;

impl Origin {
    #[inline(always)]
    pub(crate) fn caller() -> Self {
        Self
    }

    #[inline(always)]
    pub(crate) fn at(_: &'static Location<'static>) -> Self {
        Self
    }
}

pub(crate) struct OriginCounts;

impl OriginCounts {
    pub(crate) fn new() -> Self {
        Self
    }

    #[inline(always)]
    pub(crate) fn add(&mut self, _: Origin) {}

    #[inline(always)]
    pub(crate) fn remove(&mut self, _: Origin) {}
}

#[derive(Clone)]
pub(crate) struct Resource;

impl Resource {
    pub(crate) const UNLISTED: Self = Self;

    #[inline(always)]
    pub(crate) fn new(_: &'static str, _: Origin) -> Self {
        Self
    }

    #[inline(always)]
    pub(crate) fn record_deadline(&self, _: impl FnOnce() -> Tick, _: impl FnOnce() -> Tick) {}

    #[inline(always)]
    pub(crate) fn record_poll(&self, _: bool) {}
}
