//! The Modbus listener: whom it serves, and how many at once.

use std::{
    future::{Ready, ready},
    io,
    net::{Shutdown, SocketAddr},
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use socket2::{SockRef, Socket};
use tokio::{
    net::{TcpListener, TcpStream},
    time,
};
use tokio_modbus::{
    ExceptionCode, Response, SlaveRequest,
    server::{Service, tcp::Server},
};
use tokio_util::sync::CancellationToken;

use super::{
    frames::{Sifted, sifted},
    units::Units,
};
use crate::{
    config::Modbus,
    domain::{Result, Topic},
    store::Store,
};

const MOST_CONNECTIONS: usize = 64;
const CATCH_UP_EVERY: Duration = Duration::from_millis(100);
const AFTER_A_FAILURE: Duration = Duration::from_secs(1);
const REFUSAL_SHOWN_FOR: Duration = Duration::from_hours(1);

struct Door {
    settings: Modbus,
    store: Store,
    units: Arc<Units>,
    connections: Mutex<Vec<Weak<Connection>>>,
}

struct Connection {
    units: Arc<Units>,
    /// A second handle, by which it can be hung up on.
    socket: Socket,
    opened_at: Instant,
    asked_at: Mutex<Option<Instant>>,
}

pub async fn serve(
    units: Units,
    listener: TcpListener,
    settings: Modbus,
    store: Store,
    stop: CancellationToken,
) -> Result<()> {
    if settings.allow.is_empty() {
        let text = "no PLC is served, since modbus.allow lists no address";
        store.problems().raise(Topic::ModbusAllow, text);
    }
    let door = Door { settings, store, units: Arc::new(units), connections: Mutex::default() };
    let server = Server::new(listener);
    let admit = |stream, peer| ready(Ok(door.admit(stream, peer)));
    let listening = async {
        loop {
            // A frame that makes no sense ends its own connection.
            let hang_up = |error: io::Error| tracing::debug!("a Modbus connection ended: {error}");
            if let Err(error) = server.serve(&admit, hang_up).await {
                tracing::warn!("cannot take Modbus connections: {error}");
            }
            time::sleep(AFTER_A_FAILURE).await;
        }
    };
    // Results and faults count from when they happen, also while no PLC asks.
    let keeping_up = async {
        loop {
            door.units.catch_up();
            time::sleep(CATCH_UP_EVERY).await;
        }
    };
    tokio::select! {
        () = listening => {}
        () = keeping_up => {}
        () = stop.cancelled() => {}
    }
    Ok(())
}

impl Door {
    fn admit(&self, stream: TcpStream, peer: SocketAddr) -> Option<(Arc<Connection>, Sifted)> {
        let address = peer.ip().to_canonical();
        if !self.settings.allows(address) {
            let text = format!("{address} was refused by Modbus, since it is not in modbus.allow");
            self.store.problems().raise_for(Topic::ModbusRefused, text, REFUSAL_SHOWN_FOR);
            return None;
        }
        stream.set_nodelay(true).ok()?;
        let connection = Arc::new(Connection {
            units: self.units.clone(),
            socket: SockRef::from(&stream).try_clone().ok()?,
            opened_at: Instant::now(),
            asked_at: Mutex::default(),
        });
        self.make_room();
        self.connections.lock().push(Arc::downgrade(&connection));
        Some((connection, sifted(stream)))
    }

    /// A PLC that loses power never closes its connection. So a new one takes the place of one that has
    /// never asked for anything, or else of the one that has been silent for longest.
    fn make_room(&self) {
        let mut connections = self.connections.lock();
        let mut open: Vec<_> = connections.iter().filter_map(Weak::upgrade).collect();
        if open.len() >= MOST_CONNECTIONS {
            open.sort_by_cached_key(|other| (*other.asked_at.lock(), other.opened_at));
            let _ = open.remove(0).socket.shutdown(Shutdown::Both);
        }
        *connections = open.iter().map(Arc::downgrade).collect();
    }
}

impl Service for Connection {
    type Request = SlaveRequest<'static>;
    type Response = Response;
    type Exception = ExceptionCode;
    type Future = Ready<Result<Response, ExceptionCode>>;

    fn call(&self, SlaveRequest { slave, request }: Self::Request) -> Self::Future {
        *self.asked_at.lock() = Some(Instant::now());
        ready(self.units.answer(slave, request))
    }
}
