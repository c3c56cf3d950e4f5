// Queries make and drop large buffers on every core, which the system's allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// mimalloc's number for the option, which its bindings do not name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

#[allow(unsafe_code)]
fn main() -> std::process::ExitCode {
    // Memory that one query frees waits ten seconds for the next, since the kernel would clear it again.
    // SAFETY: options may be set while there is one thread.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, 10_000) };
    ckb_cli::main()
}
