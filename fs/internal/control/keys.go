package control

// SyncKeys follows a change to the keys in DATA. No key passes through the daemon.
const SyncKeys Operation = "key sync"
