//! Linux namespaces that belong to a thread of the test, and go when it and its children have.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::thread;

use crate::harness::run;

#[track_caller]
fn check(result: libc::c_int) {
    assert_eq!(result, 0, "{}", io::Error::last_os_error());
}

fn on_own_thread<T: Send>(job: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| {
        scope
            .spawn(job)
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn unshare(kind: libc::c_int) {
    let user = std::fs::metadata("/proc/self").unwrap().uid();
    assert_eq!(user, 0, "this test needs root");
    // SAFETY: it takes no pointer, and changes only this thread.
    check(unsafe { libc::unshare(kind) });
}

pub(crate) fn with_own_mounts(job: impl FnOnce() + Send) {
    on_own_thread(|| {
        unshare(libc::CLONE_NEWNS);
        run(Command::new("mount").args(["--make-rprivate", "/"]));
        job()
    })
}

/// A network namespace.
pub(crate) struct Host(File);

impl Host {
    /// Its only way out is the returned file, which reads and writes IP packets.
    pub(crate) fn new(addresses: &[String]) -> (Self, File) {
        on_own_thread(|| {
            unshare(libc::CLONE_NEWNET);
            let tun = File::options()
                .read(true)
                .write(true)
                .open("/dev/net/tun")
                .unwrap();
            // A `struct ifreq`: the name in 16 bytes, then the flags.
            let mut request = [0u8; 40];
            request[..4].copy_from_slice(b"wire");
            request[16..18]
                .copy_from_slice(&((libc::IFF_TUN | libc::IFF_NO_PI) as u16).to_ne_bytes());
            // SAFETY: the request is as large as the kernel expects, and outlives the call.
            check(unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) });
            let addresses = addresses
                .iter()
                .map(|address| format!("address add {address} dev wire"));
            for step in addresses
                .chain(["link set lo up", "link set wire txqueuelen 10000 up"].map(String::from))
            {
                run(Command::new("ip").args(step.split(' ')));
            }
            (Self(File::open("/proc/thread-self/ns/net").unwrap()), tun)
        })
    }

    /// The sockets, threads and processes that the job makes are on this host.
    pub(crate) fn enter<T: Send>(&self, job: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            // SAFETY: it takes no pointer, and changes only this thread.
            check(unsafe { libc::setns(self.0.as_raw_fd(), libc::CLONE_NEWNET) });
            job()
        })
    }
}
