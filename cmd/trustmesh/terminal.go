package main

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"

	"github.com/trustmesh/trustmesh/internal/printable"
)

// Work that takes less than this shows no progress.
const progressTick = 250 * time.Millisecond

// screen keeps a line of progress apart from all else that the process prints.
var screen struct {
	sync.Mutex
	// drawn is the width of the progress that is showing.
	drawn int
	// midLine is set while other text waits for the end of its line.
	midLine bool
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) && os.Getenv("TERM") != "dumb" }

// write prints text as it is, so the caller must have made it safe.
func write(f *os.File, text string) error {
	screen.Lock()
	defer screen.Unlock()
	eraseProgress()
	if text != "" {
		screen.midLine = !strings.HasSuffix(text, "\n")
	}
	_, err := f.WriteString(text)
	return err
}

// eraseProgress uses no escape, since not every Windows console knows them.
func eraseProgress() {
	if screen.drawn > 0 {
		fmt.Fprintf(os.Stderr, "\r%*s\r", screen.drawn, "")
		screen.drawn = 0
	}
}

// working shows on a terminal what is taking long, until done is called. The
// label is our own ASCII text.
func working(label string) (done func()) {
	if !isTerminal(os.Stderr) {
		return func() {}
	}
	began, stop := time.Now(), make(chan struct{})
	var drawing sync.WaitGroup
	drawing.Go(func() {
		for frame := 0; ; frame++ {
			select {
			case <-stop:
				_ = write(os.Stderr, "") // It only erases.
				return
			case <-time.After(progressTick):
				drawProgress(fmt.Sprintf("%c %s (%d s)", `|/-\`[frame%4], label, int(time.Since(began).Seconds())))
			}
		}
	})
	return sync.OnceFunc(func() { close(stop); drawing.Wait() })
}

func drawProgress(line string) {
	screen.Lock()
	defer screen.Unlock()
	if screen.midLine {
		return
	}
	if width, _, err := term.GetSize(int(os.Stderr.Fd())); err == nil && width > 1 { // A line that wraps cannot be erased.
		line = line[:min(len(line), width-1)]
	}
	fmt.Fprintf(os.Stderr, "\r%-*s", screen.drawn, line)
	screen.drawn = max(screen.drawn, len(line))
}

// colour is a parameter of the escape that sets it.
type colour int

const (
	red    colour = 31
	green  colour = 32
	yellow colour = 33
)

// on colours our own text, if it is for a terminal that wants that.
func (c colour) on(f *os.File, text string) string {
	oldConsole := runtime.GOOS == "windows" && os.Getenv("WT_SESSION") == ""
	if !isTerminal(f) || os.Getenv("NO_COLOR") != "" || oldConsole {
		return text
	}
	return fmt.Sprintf("\x1b[%dm%s\x1b[0m", c, text)
}

// safeWriter takes control characters out even for a file, since logs are read
// on a terminal later. Each write must hold whole characters.
type safeWriter struct{ file *os.File }

func (w safeWriter) Write(text []byte) (int, error) {
	return len(text), write(w.file, printable.Text(string(text)))
}

// notef tells the user something that is no data.
func notef(format string, args ...any) {
	_, _ = fmt.Fprintf(safeWriter{os.Stderr}, format+"\n", args...) // There is nowhere left to complain.
}
