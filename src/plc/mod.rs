//! Rules as units of a Modbus TCP server, for a PLC.

mod handshake;
mod map;
mod server;
mod units;

pub use self::{server::serve, units::Units};
