//! The consistency protocol.
#![no_std]
