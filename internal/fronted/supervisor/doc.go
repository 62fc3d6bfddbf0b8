// Package supervisor is the process that stands between us and a command on Linux, so that nothing the command starts
// outlives it or us. Package fronted starts it; read supervise first.
//
// The supervisor is our own executable, started again and taken over by this package's init, so it needs no help from
// main. It is a child subreaper: whatever the command leaves behind becomes its child, whichever session it is in.
// A socket, the lifeline, joins it to us:
//
//	we send     a Request, then one byte for each SIGTERM that the command is to get
//	it sends    the command's process id or a negated errno, then the wait status once every process is gone
//
// The end of the lifeline, which the kernel sees to however we die, makes it kill them all.
//
// Go initialises a package once its imports are ready, in the order of import paths. This one imports nothing that is
// ready later than syscall, and so runs before nearly all of a large program. That rules out os, time and unicode, and
// with them strings and encoding/binary: with any of those, every command would pay for other packages' start-up.
package supervisor
