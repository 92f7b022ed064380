//! libunftp holds a command in memory until its line ends, however long that is, and it wants the
//! socket itself. So the kernel's own counts are watched instead.

use std::{net::Shutdown, os::fd::AsRawFd, time::Duration};

use socket2::Socket;
use tokio::time;

const LONGEST_COMMAND: u64 = 64 << 10;
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// A second handle on a control connection. Dropping it hangs up.
pub struct Line(pub Socket);

impl Line {
    /// Ends once far more has come without a reply than any command needs.
    pub async fn flooded(&self) {
        // A small window limits what can arrive between two looks.
        let _ = self.0.set_recv_buffer_size(4096);
        let (mut last_sent, mut answered) = (0, 0);
        loop {
            let (sent, received) = self.bytes_sent_and_received();
            if std::mem::replace(&mut last_sent, sent) != sent {
                answered = received;
            }
            if received - answered > LONGEST_COMMAND {
                return;
            }
            time::sleep(LOOK_EVERY).await;
        }
    }

    #[expect(unsafe_code, reason = "no crate in use reads TCP_INFO")]
    fn bytes_sent_and_received(&self) -> (u64, u64) {
        let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
        // SAFETY: zeros are a valid `tcp_info`, and the kernel writes at most `length` bytes of it.
        let info = unsafe {
            let mut info: libc::tcp_info = std::mem::zeroed();
            let (socket, target) = (self.0.as_raw_fd(), (&raw mut info).cast());
            libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, target, &mut length);
            info
        };
        (info.tcpi_bytes_acked, info.tcpi_bytes_received)
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}
