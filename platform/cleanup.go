package platform

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tunnelctl/tunnelctl/internal/store"
)

// Cleanup undoes whatever a dead process recorded in stateDir, the kill switch
// included. If there is no record it does nothing and needs no privilege.
func Cleanup(stateDir string) error {
	return errors.Join(cleanupClient(stateDir), cleanupProxy(stateDir))
}

func cleanupClient(dir string) error {
	if _, err := os.Stat(filepath.Join(dir, clientJournal)); err != nil {
		return ignore(err, fs.ErrNotExist)
	}
	j, err := openJournal(dir, clientJournal, store.BootID(), lockPatience)
	if err != nil {
		return err
	}
	defer j.unlock()
	host, err := newClientHost(j)
	if err != nil {
		return err
	}
	defer host.close()
	return errors.Join(undoClient(host, j, false), j.save())
}

func cleanupProxy(dir string) error {
	if _, err := os.Stat(filepath.Join(dir, proxyJournal)); err != nil {
		return ignore(err, fs.ErrNotExist)
	}
	j, err := openJournal(dir, proxyJournal, store.BootID(), 0)
	if err != nil {
		return ignore(err, store.ErrLocked) // it is still serving
	}
	defer j.unlock()
	host, err := newProxyHost(j)
	if err != nil {
		return err
	}
	defer host.close()
	return errors.Join(host.undo(), j.save())
}
