// Preloaded, this makes a test run take the JavaScript paths.
delete globalThis.WebAssembly;
