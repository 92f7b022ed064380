//! Rules as units of a Modbus TCP server, for a PLC.

mod frames;
mod handshake;
mod map;
mod server;
mod trigger;
mod units;

pub use self::{server::serve, units::Units};
