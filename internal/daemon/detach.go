package daemon

import "github.com/tunnelctl/tunnelctl/client"

type closingClient struct{ *client.Client }

func (c closingClient) Detach() error { return c.Close() }
